//! A brand with one of everything that the console shows, under names that are as long as they may be.

use serde_json::json;

use crate::harness::{Deal, Fields, License, Shop, Visitor, merged};
use crate::switching::zip_of;

pub struct Office {
    pub shop: Shop,
    pub admin: Visitor,
    pub license: License,
    /// Its customer's address.
    pub email: String,
    /// Pages to which no plain link leads, or only one among many.
    pub starts: Vec<String>,
}

impl Office {
    pub async fn open() -> Office {
        let shop = Shop::open_for_webhooks(&[
            ("LEDGER_WEBHOOKS_ALLOW_PRIVATE", "true"),
            ("LEDGER_RATE_LIMITS", "off"),
        ])
        .await;
        let (brand, long) = (&shop.brand, "Donaudampfschifffahrt".repeat(4));
        let email = format!("{}@{}.example.com", &long[..60], &long[..60]).to_lowercase();
        let post = async |path: &str, body, status| brand.post(path, body).await.expect(status);

        let plan = json!({"price": 29, "stripe_price_id": "price_long"});
        brand
            .add_product(
                "long",
                json!({"name": long, "duration_days": 365, "features": [long], "plan": plan}),
            )
            .await;
        let bundle =
            json!({"slug": "all", "name": long, "product_slugs": ["long"], "prices": [{"price": 9}]});
        post("/brands/bundles", bundle, 201).await;
        let zip = zip_of(&[("long/long.php", b"<?php")]);
        brand
            .upload("/brands/products/long/releases", &[("version", "1.0")], &[("file", &zip)])
            .await
            .expect(201);
        brand.make_codes(2, json!({"name": long})).await;
        brand.issue_api_key(json!({"scope": "support", "name": long, "expires_at": "2090-01-01"})).await;
        brand.add_staff(&format!("x{email}"), "support").await;
        let url = format!("http://{}/{long}", shop.node.address());
        post("/brands/webhooks", json!({"url": url, "types": ["BulkJobStopped"]}), 201).await;

        let team = json!({"name": long, "members": [{"email": email, "role": "owner"}]});
        let order = json!({"product_slug": "long", "customer_email": email, "customer_name": long, "order_ref": long});
        let more = json!({"metadata": {"note": long}, "organization_id": post("/brands/organizations", team, 201).await["id"]});
        let license = brand.provision(merged(order, more)).await;
        shop.seat(&license, &format!("https://{}.example.com/{long}", &long[..60])).await;
        post(&format!("{}/notes", license.key_path()), json!({"text": format!("{long}\n{long}")}), 201).await;
        shop.ledger.mail_after(&email, post(&format!("{}/send", license.key_path()), json!({}), 202)).await;
        brand.provision(json!({"source": "gift"})).await;
        brand.provision(json!({"expires_at": "2020-01-01"})).await;
        post("/brands/licenses/bulk", json!({"filter": {"source": "gift"}, "action": "suspend"}), 200).await;

        let (sale, unknown) =
            (Deal::new("refunded"), Deal { price: "price_unknown", ..Deal::new("unknown") });
        shop.hear(&[sale.sale("editor", "paid"), sale.refund(true), Deal::new("stranger").refund(true)])
            .await;
        shop.hear(&[Deal::new("paying").purchase(), unknown.purchase()].concat()).await;

        let admin = shop.hire("admin").await;
        let file = b"license_key,customer_email,product_slug\nOLD-KEY-0001,old@example.com,editor\n";
        let import = admin.open("/console/import").await.upload(&[], file).await.leads_to().to_owned();
        admin.finished_page(&import).await;
        let starts = vec![
            "/console".to_owned(),
            "/console?q=dampfschiff".to_owned(),
            format!("/console/customer?customer_email={email}"),
            format!("/console/keys/{}", license.answer.text("license_key_id")),
        ];
        Office { shop, admin, license, email, starts }
    }

    /// Each path with its page.
    pub async fn pages_of(&self, visitor: &Visitor, more: &[&str]) -> Vec<(String, String)> {
        visitor
            .crawl(&Vec::from_iter(more.iter().copied().chain(self.starts.iter().map(String::as_str))))
            .await
    }
}

/// A path without its query and ids.
pub fn pattern(path: &str) -> String {
    let is_id = |part: &str| {
        part.contains(|sign: char| sign.is_ascii_digit() || sign == '_')
            || ["editor", "long", "all", "pro", "team"].contains(&part)
    };
    Vec::from_iter(
        path.split('?').next().unwrap().split('/').map(|part| if is_id(part) { "*" } else { part }),
    )
    .join("/")
}
