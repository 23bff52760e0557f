//! A release's public names, one a line: routes, fields, commands, flags, settings, metrics and client functions.

mod clients;
mod command_line;
mod metrics;
mod openapi;
mod routes;

use std::collections::BTreeSet;

use super::release::Release;
use crate::harness::Shop;

#[tokio::test]
async fn no_public_name_of_a_release_is_gone() {
    for release in Release::all() {
        let text = release.read("surface.txt");
        let has_mirror = cfg!(feature = "eventstoredb");
        let pinned = Vec::from_iter(
            text.lines()
                .filter(|line| has_mirror || !(line.starts_with("metric ") && line.contains("mirror"))),
        );
        let word_after = |kind: &str| {
            Vec::from_iter(pinned.iter().filter_map(|line| line.strip_prefix(kind)?.split(' ').next()))
        };

        let today = surface(&word_after("route "), &word_after("metric ")).await;

        let gone = Vec::from_iter(pinned.iter().filter(|line| !today.contains(**line)));
        assert!(!pinned.is_empty() && gone.is_empty(), "gone since {}: {gone:#?}", release.name());
    }
}

/// The surface to pin. A binary lists neither its pages nor its unused metrics, so the repository names candidates.
pub async fn discover() -> BTreeSet<String> {
    surface(&routes::paths_in_source(), &metrics::names_in_manual()).await
}

async fn surface(paths: &[impl AsRef<str>], metric_names: &[impl AsRef<str>]) -> BTreeSet<String> {
    let shop = Shop::open_with(&[("LEDGER_BACKGROUND_WORK", "off")]).await;
    let root = shop.node.root();
    let lines = [
        openapi::lines(&root.get("/openapi.json").await.expect(200)),
        routes::lines(&root, paths).await,
        command_line::lines(&shop.ledger).await,
        metrics::lines(shop, metric_names).await,
        clients::lines().await,
    ];
    lines.into_iter().flatten().collect()
}
