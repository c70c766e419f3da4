//! Importing keys whose secrets already exist: all or none, and each secret once.

use crate::model::key::KeySpec;
use crate::model::settings::Settings;
use crate::model::token::Token;
use crate::model::{Fields, secret};
use crate::problem::{Outcome, Problem, require};
use crate::server::Server;
use crate::store::deployment;
use crate::store::keys::{self, NewKey};
use axum::body::Bytes;
use keygate_core::key::KeyId;
use keygate_core::secret::Digest;
use serde::Serialize;
use std::collections::HashMap;

/// The member of a line that says where in its file the key came from.
pub const PLACE_FIELD: &str = "row";
pub const MAX_ROWS: usize = 2_000_000;
pub const MAX_ERRORS: usize = 20;

#[derive(Default, Serialize, utoipa::ToSchema)]
pub struct ImportReport {
    pub dry_run: bool,
    pub created: usize,
    /// Secrets that a key has or once had. Their keys are left as they are.
    pub unchanged: usize,
    pub warnings: Vec<String>,
}

#[derive(Default)]
struct Prepared {
    keys: Vec<NewKey>,
    places: HashMap<Digest, String>,
    without_expiry: usize,
    without_limits: usize,
    expired: usize,
    guessable: usize,
}

pub fn describe(place: &str, problem: &Problem) -> String {
    let column = if problem.field.is_some() { ", column" } else { ":" };
    format!("{place}{column} {}", problem.message)
}

pub fn refusal(errors: &[String]) -> String {
    let more = if errors.len() >= MAX_ERRORS { "\n  (stopped here; there may be more)" } else { "" };
    format!("nothing was imported:\n  {}{more}", errors.join("\n  "))
}

impl Prepared {
    fn of(lines: &[u8], settings: &Settings, now: i64) -> Outcome<Self> {
        let template = KeySpec::template(settings, now);
        let (mut prepared, mut errors) = (Self::default(), Vec::new());
        for (index, line) in
            lines.split(|byte| *byte == b'\n').enumerate().filter(|(_, line)| !line.trim_ascii().is_empty())
        {
            if prepared.keys.len() == MAX_ROWS {
                return Err(Problem::bad_request(format!("an import takes at most {MAX_ROWS} keys; split the file")));
            }
            let mut fields =
                serde_json::from_slice::<Fields>(line).map_err(|_| Problem::bad_request("expected a JSON object"));
            let given = fields.as_mut().ok().and_then(|fields| fields.remove(PLACE_FIELD));
            let place = given
                .and_then(|place| place.as_str().map(String::from))
                .unwrap_or_else(|| format!("line {}", index + 1));
            if let Err(problem) = fields.and_then(|fields| prepared.add(fields, &place, &template, settings, now)) {
                errors.push(describe(&place, &problem));
                if errors.len() == MAX_ERRORS {
                    break;
                }
            }
        }
        if errors.is_empty() { Ok(prepared) } else { Err(Problem::bad_request(refusal(&errors))) }
    }

    fn add(
        &mut self,
        mut fields: Fields,
        place: &str,
        template: &KeySpec,
        settings: &Settings,
        now: i64,
    ) -> Outcome<()> {
        let (digest, is_guessable) = secret::take_either(&mut fields)?;
        self.guessable += usize::from(is_guessable);
        self.without_expiry += usize::from(!fields.contains_key("expires_at"));
        let spec = template.with(fields, settings, now)?;
        self.without_limits +=
            usize::from(spec.rate_limits() == template.rate_limits() && spec.rate_limits() != [None; 4]);
        require(spec.graphql.is_none(), "graphql", "a GraphQL key's secret is always generated")?;
        self.expired += usize::from(spec.expiry().is_some_and(|expiry| expiry <= now));
        if let Some(first) = self.places.insert(digest, place.into()) {
            return Err(Problem::invalid("api_key", format!("the same secret as {first}")));
        }
        self.keys.push(NewKey::new(KeyId(crate::random::id()), digest, &spec, true));
        Ok(())
    }

    fn warnings(&self, settings: &Settings) -> Vec<String> {
        let lifetime = format!("keys without expires_at, which expire in {}", settings.default_lifetime);
        let counted = [
            (self.without_expiry, &*lifetime),
            (self.without_limits, "keys with the default rate limits, which a busy client may exceed"),
            (self.expired, "keys that have already expired"),
            (self.guessable, secret::GUESSABLE),
        ];
        counted.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{what}: {count}")).collect()
    }
}

impl Server {
    /// `lines` holds one JSON object for each key.
    pub async fn import_keys(&self, who: &Token, lines: Bytes, dry_run: bool) -> Outcome<ImportReport> {
        who.require_admin()?;
        let settings = deployment::get(&mut *self.store.read().await?).await?.settings;
        let prepare =
            move || Prepared::of(&lines, &settings, crate::clock::now()).map(|all| (all.warnings(&settings), all.keys));
        let (warnings, mut new_keys) = tokio::task::spawn_blocking(prepare)
            .await
            .map_err(|_| Problem::unavailable("the server is stopping"))??;

        // Looked up before the lock is taken, to keep other changes waiting as little as possible.
        // Should one of them add the same secret meanwhile, the primary key refuses the whole import.
        let mut digests: Vec<_> = new_keys.iter().map(|key| key.digest).collect();
        digests.sort_unstable();
        let known = keys::known_digests(&mut *self.store.read().await?, &digests).await?;
        new_keys.retain(|key| !known.contains(&key.digest));
        let warnings = if new_keys.is_empty() { Vec::new() } else { warnings };
        let report = ImportReport { dry_run, created: new_keys.len(), unchanged: known.len(), warnings };
        if dry_run || new_keys.is_empty() {
            return Ok(report);
        }
        let mut change = self.store.change(&who.name).await?;
        keys::insert(&mut change, new_keys).await.map_err(|error| match error.as_database_error() {
            Some(error) if error.is_unique_violation() => Problem::conflict(
                "nothing was imported: another change added one of these secrets meanwhile; run the import again",
            ),
            _ => error.into(),
        })?;
        let counts = serde_json::json!({"created": report.created, "unchanged": report.unchanged});
        change.audit("key.import", "import", None, Some(counts)).await?;
        change.commit().await?;
        Ok(report)
    }
}
