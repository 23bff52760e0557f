//! The OpenAPI document, and the page that shows it.

use serde_json::json;
use url::Url;

use crate::harness::{Fields, Ledger};

#[tokio::test]
async fn the_openapi_document_changes_only_on_purpose() {
    let node = Ledger::new().await.serve().await;

    let mut document = node.root().get("/openapi.json").await.expect(200);

    assert!(document.text("openapi").starts_with("3."));
    document["info"]["version"] = json!("[version]");
    // The file is named in full, so that its history does not depend on where this test lives.
    insta::with_settings!({snapshot_path => "../snapshots", prepend_module_to_snapshot => false}, {
        insta::assert_json_snapshot!("black_box__operations__openapi", document);
    });
}

/// The values of an HTML page's `src` and `href` attributes.
fn links(page: &str) -> Vec<&str> {
    let after_attributes = page.split("src=\"").skip(1).chain(page.split("href=\"").skip(1));
    after_attributes
        .filter_map(|rest| rest.split('"').next())
        .filter(|link| !link.starts_with("data:"))
        .collect()
}

#[tokio::test]
async fn the_reference_needs_no_other_host() {
    let node = Ledger::new().await.serve().await;

    for path in ["/docs", "/docs/"] {
        let page = node.root().get(path).await;
        assert_eq!(page.status, 200, "{page}");
        assert!(page.header("content-type").starts_with("text/html"));

        let page_url = Url::parse(node.greeting.text("url")).unwrap().join(path).unwrap();
        let mut everything_loaded = page.text.clone();
        for link in links(&page.text) {
            let url = page_url.join(link).unwrap();
            assert_eq!(url.origin(), page_url.origin(), "{path} loads {link}");
            let asset = node.root().get(url.path()).await;
            assert_eq!(asset.status, 200, "{asset}");
            everything_loaded += &asset.text;
        }
        assert!(everything_loaded.contains("/openapi.json"), "{path} does not show this server's API");
    }
}
