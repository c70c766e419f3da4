//! The running control plane: its shared state, its background work, and its listener.

pub mod auth;
mod geo;
mod ingest;
mod metrics;
pub mod publisher;
mod roll_call;
pub mod setup;
mod totals;
mod upkeep;

use crate::alerts::delivery::Target;
use crate::data_folder::DataFolder;
use crate::store::Store;
use crate::{alerts, api, dashboard, jwt};
use anyhow::{Context, Result};
use axum_server::tls_rustls::RustlsConfig;
use std::net::{SocketAddr, TcpListener};
use std::{path::PathBuf, sync::Arc, time::Duration};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

const SHUTDOWN_GRACE: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    pub location: setup::Location,
    /// Address to listen on
    #[arg(long, env = "KEYGATE_LISTEN", value_name = "HOST:PORT", default_value = "127.0.0.1:7400")]
    pub listen: String,
    /// Serve HTTPS with this PEM certificate chain; SIGHUP reloads it
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// An MMDB file that gives the country of an address
    #[arg(long, env = "KEYGATE_MMDB", value_name = "FILE")]
    pub mmdb: Option<PathBuf>,
    /// POST each new alert to this URL as JSON
    #[arg(long, env = "KEYGATE_ALERT_WEBHOOK", hide_env_values = true, value_name = "URL")]
    pub alert_webhook: Option<String>,
    /// Send alerts to the Prometheus Alertmanager at this URL
    #[arg(long, env = "KEYGATE_ALERTMANAGER", hide_env_values = true, value_name = "URL")]
    pub alertmanager: Option<String>,
    /// Form of the log on standard error; KEYGATE_LOG sets its level
    #[arg(long, value_enum, default_value = "auto")]
    pub log_format: crate::logging::Format,
}

pub struct Server {
    pub store: Store,
    pub folder: DataFolder,
    pub issuer: jwt::Issuer,
    pub publisher: publisher::Publisher,
    pub ingest: ingest::Ingest,
    pub roll_call: roll_call::RollCall,
    pub throttle: auth::Throttle,
    pub metrics: metrics::Metrics,
    pub is_tls: bool,
    /// Ends long polls, so that a shutdown need not wait for them.
    pub stopping: watch::Sender<bool>,
}

pub type App = Arc<Server>;

pub async fn serve(options: Options) -> Result<()> {
    let targets = Target::all(options.alert_webhook.as_deref(), options.alertmanager.as_deref())?;
    let geo = options.mmdb.as_deref().map(geo::Geo::open).transpose()?;
    let tls_files = options.tls_cert.zip(options.tls_key);
    let tls = match &tls_files {
        Some((cert, key)) => {
            Some(RustlsConfig::from_pem_file(cert, key).await.context("cannot load --tls-cert and --tls-key")?)
        }
        None => None,
    };
    let (folder, store) = options.location.open().await?;
    // So that generations rise even if the database was put back from a plain file copy.
    store.change("server").await?.commit().await?;
    let metrics = metrics::Metrics::new();
    let app = Arc::new(Server {
        issuer: jwt::Issuer(folder.jwt_key()?),
        publisher: publisher::Publisher::start(store.clone(), folder.clone()).await?,
        ingest: ingest::Ingest::start(store.clone(), geo, metrics.ingested.clone()),
        roll_call: roll_call::RollCall::start(store.clone()),
        throttle: auth::Throttle::default(),
        is_tls: tls.is_some(),
        stopping: watch::Sender::new(false),
        metrics,
        store,
        folder,
    });
    tokio::spawn(app.store.clone().listen());
    tokio::spawn(upkeep::run(app.store.clone()));
    tokio::spawn(alerts::rules::run(app.store.clone()));
    for target in targets {
        tokio::spawn(alerts::delivery::run(app.store.clone(), target));
    }
    if let Some((config, files)) = tls.clone().zip(tls_files) {
        tokio::spawn(reload_on_hangup(config, files));
    }
    listen(&app, &options.listen, tls).await?;
    app.store.close().await;
    tracing::info!("stopped");
    Ok(())
}

async fn listen(app: &App, address: &str, tls: Option<RustlsConfig>) -> Result<()> {
    let listener =
        bind(address).await.with_context(|| format!("cannot listen on {address}; choose another with --listen"))?;
    let local = listener.local_addr()?;
    if tls.is_none() && !local.ip().is_loopback() {
        tracing::warn!(
            "listening beyond loopback without TLS: tokens cross the network in the clear unless a mesh encrypts them"
        );
    }
    let handle = axum_server::Handle::new();
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let (stopper, stopped) = (handle.clone(), app.clone());
    tokio::spawn(async move {
        tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
        tracing::info!("finishing open requests");
        stopped.stopping.send_replace(true);
        stopper.graceful_shutdown(Some(SHUTDOWN_GRACE));
    });
    tracing::info!(url = %format_args!("{}://{local}", if tls.is_some() { "https" } else { "http" }), "listening");

    let router =
        api::router().merge(dashboard::router()).method_not_allowed_fallback(api::wrong_method).fallback(api::no_route);
    let router = router.layer(axum::middleware::map_response(api::forbid_caching));
    let router =
        router.layer(axum::middleware::from_fn_with_state(app.clone(), metrics::observe)).with_state(app.clone());
    let service = router.into_make_service_with_connect_info::<SocketAddr>();
    let server = axum_server::from_tcp(listener)?.handle(handle).acceptor(axum_server::accept::NoDelayAcceptor);
    match tls {
        Some(config) => {
            server.map(|tcp| axum_server::tls_rustls::RustlsAcceptor::new(config).acceptor(tcp)).serve(service).await?
        }
        None => server.serve(service).await?,
    }
    Ok(())
}

/// With a backlog that a whole fleet can reconnect into.
async fn bind(address: &str) -> std::io::Result<TcpListener> {
    let address = tokio::net::lookup_host(address).await?.min().ok_or(std::io::ErrorKind::AddrNotAvailable)?;
    let socket = if address.is_ipv4() { tokio::net::TcpSocket::new_v4() } else { tokio::net::TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(4_096)?.into_std()
}

async fn reload_on_hangup(config: RustlsConfig, (cert, key): (PathBuf, PathBuf)) -> std::io::Result<()> {
    let mut hangups = signal(SignalKind::hangup())?;
    while hangups.recv().await.is_some() {
        match config.reload_from_pem_file(&cert, &key).await {
            Ok(()) => tracing::info!("reloaded the certificate"),
            Err(error) => tracing::error!(%error, "the old certificate stays in use"),
        }
    }
    Ok(())
}
