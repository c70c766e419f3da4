//! Reading the audit log. [`super::Change::audit`] writes it.

use super::key_list::Page;
use super::sql::{from_json, sql, time};
use keygate_core::key::KeyId;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, Result, Row};

#[derive(Debug, Default, Deserialize, utoipa::IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct AuditFilter {
    /// A key's id, or a token's name.
    pub subject: Option<String>,
    /// The name of the token that made the change.
    pub actor: Option<String>,
    /// Such as `key.revoke`.
    pub action: Option<String>,
    pub limit: Option<u32>,
    pub offset: Option<u32>,
}

#[derive(Serialize, utoipa::ToSchema)]
pub struct AuditEntry {
    pub id: i64,
    #[schema(value_type = String, format = DateTime)]
    pub at: jiff::Timestamp,
    pub actor: String,
    pub action: String,
    pub subject: String,
    pub before: Option<Value>,
    pub after: Option<Value>,
}

/// Newest first.
pub async fn list(db: &mut AnyConnection, filter: &AuditFilter, page: Page) -> Result<Vec<AuditEntry>> {
    let read = |row: &AnyRow| {
        let value = |column| row.try_get::<Option<String>, _>(column)?.as_deref().map(from_json).transpose();
        Ok(AuditEntry {
            id: row.try_get("id")?,
            at: time(row, "happened_at")?,
            actor: row.try_get("actor")?,
            action: row.try_get("action")?,
            subject: row.try_get("subject")?,
            before: value("old_value")?,
            after: value("new_value")?,
        })
    };
    // An import is one entry, however many keys it made; a key that has no first entry of its own came from it.
    let imported = |id: KeyId| {
        sql!(
            "OR (subject = 'import' AND happened_at = (SELECT created_at FROM keys WHERE id = ?)
         AND NOT EXISTS (SELECT 1 FROM audit WHERE subject = ? AND old_value IS NULL))",
            id,
            id.to_string()
        )
    };
    let about = filter
        .subject
        .as_deref()
        .map_or(sql!("1 = 1"), |subject| sql!("subject = ?", subject).then(subject.parse().map_or(sql!(""), imported)));
    let query = sql!("SELECT * FROM audit WHERE (")
        .then(about)
        .then(sql!(")"))
        .and("actor = ?", filter.actor.as_deref())
        .and("action = ?", filter.action.as_deref());
    query.then(sql!("ORDER BY id DESC")).then(page.clause()).rows(db, read).await
}

/// What tells one key or token from another.
const HEADLINE_FIELDS: [&str; 6] = ["name", "kind", "permissions", "role", "user_id", "duplicate_of"];

/// `field: old → new` for each field that differs, or the main fields of what was made or ended.
pub fn describe_change(before: Option<&Value>, after: Option<&Value>) -> Vec<String> {
    let show = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
    match (before.and_then(Value::as_object), after.and_then(Value::as_object)) {
        (Some(old), Some(new)) => {
            let changed = new.iter().filter(|(field, value)| old.get(*field) != Some(value));
            changed
                .map(|(field, value)| {
                    format!("{field}: {} → {}", show(old.get(field).unwrap_or(&Value::Null)), show(value))
                })
                .collect()
        }
        (Some(only), None) | (None, Some(only)) => {
            let telling = only.iter().filter(|(field, value)| {
                let is_blank = value.is_null() || value.as_array().is_some_and(Vec::is_empty);
                !is_blank && (!only.contains_key("name") || HEADLINE_FIELDS.contains(&field.as_str()))
            });
            telling.map(|(field, value)| format!("{field}: {}", show(value))).collect()
        }
        (None, None) => Vec::new(),
    }
}
