use std::time::Duration;

use anyhow::{Context, Result};
use ledger_api::{Backend, Metrics};
use ledger_app::{Services, start_maintenance};
use ledger_audit::{Checkpointer, Proofs, TreeStore, Verifier};
use ledger_importer::Importer;
use ledger_integrations::stripe::{Billing, Inbox};
use ledger_integrations::webhooks;
use ledger_store::Store;
use serde::Serialize;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use crate::cli::Serve;
use crate::demo::{self, Demo};
use crate::logging::LogLimit;
use crate::mirror;
use crate::open_files::raise_open_file_limit;
use crate::output::print;
use crate::settings::Settings;
use crate::storage::{OpenLedger, with_ledger};

#[derive(Serialize)]
struct Serving {
    url: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    demo: Option<Demo>,
}

pub async fn run(serve: Serve, settings: &Settings) -> Result<()> {
    let Serve { demo: wants_demo, settings: server, signing } = serve;
    let stop = stop_signal()?;
    let _log_limit = LogLimit::start();
    let connections_max = raise_open_file_limit(server.db_connections)?;
    // Before any other TLS client is made, since this installs the process's default rustls provider.
    let mirror = match &server.eventstoredb_url {
        Some(url) => Some(mirror::prepare(url).await?),
        None => None,
    };
    let signer = signing.signer(&settings.data_dir)?;
    let (sign_in, outbox) = server.sign_in.start(&settings.data_dir)?;
    let accounts = super::stripe::accounts()?;
    let webhooks = webhooks::Sender::new(server.webhook_guard())?;
    let metrics = Metrics::install()?;
    // Bind before filling the demo: its API keys are shown only once, and a busy port would lose them.
    let listener = TcpListener::bind(server.listen).await;
    let listener =
        listener.with_context(|| format!("cannot listen on {}; set LEDGER_LISTEN", server.listen))?;
    let address = listener.local_addr()?;
    let url = server.public_url(address);

    with_ledger(settings, Some(&server), async |OpenLedger { store, services, .. }| {
        let demo = if wants_demo { demo::fill_if_empty(&services, &store.clock, &url, settings.data_dir.join("mail")).await? } else { None };
        let mut background = store.start().await?;
        start_maintenance(&store, &services, &mut background)?;
        background.spawn(Checkpointer::new(&store).run());
        background.spawn(sign_in.mailer.clone().notify_customers(services.notifications.clone(), store.leader.clone()));
        let billing = Billing::new(&store, &services, accounts, server.default_brand.clone())?;
        background.spawn(billing.clone().run(Duration::from_secs(server.stripe_sync_seconds.get().into())));
        if let Some(mirror) = mirror {
            background.spawn(mirror.run(store.log.clone(), TreeStore::new(&store), store.leader.clone()));
        }
        background.spawn(webhooks.run(services.webhook_deliveries.clone(), store.leader.clone(), store.clock.clone()));
        let inbox = Inbox::new(services.stripe_inbox.clone(), billing.clone());
        background.spawn(inbox.clone().run());

        let tour = demo.as_ref().map(|demo| format!("{demo}\n")).unwrap_or_default();
        let text = format!("{tour}Serving on {url}: the console at /console, the portal at /portal, the API reference at /docs. Ctrl-C stops.");
        let api = server.for_api(connections_max, &url, sign_in, billing, inbox);
        print(&Serving { url, demo }, text)?;
        tracing::info!(%address, version = env!("CARGO_PKG_VERSION"), "listening");
        let api_keys = services.api_keys.clone();
        ledger_api::serve(listener, backend(&store, services), signer, metrics, api, Box::pin(stop)).await;
        outbox.finish().await;
        background.shutdown().await;
        if let Err(error) = api_keys.save_uses().await {
            tracing::warn!(%error, "the last uses of API keys were not saved");
        }
        if let Err(error) = store.leader.resign().await {
            tracing::warn!(%error, "other nodes take over this one's background work when its leases end");
        }
        Ok(())
    })
    .await
}

fn backend(store: &Store, services: Services) -> Backend {
    let (proofs, verifier, importer) = (Proofs::new(store), Verifier::new(store), Importer::new(store));
    Backend { services, clock: store.clock.clone(), proofs, verifier, importer }
}

/// Listens from now on, so that a signal during start-up also ends in an orderly stop.
fn stop_signal() -> Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
