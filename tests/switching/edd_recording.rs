//! A real store's export, and requests with that store's answers, from the folder that `LEDGER_TEST_REAL_EDD` names.

use std::path::PathBuf;
use std::{env, fs};

use chrono::{NaiveDate, Utc};
use serde_json::{Value, json};

use super::{path_of, zip_of};
use crate::harness::{Fields, Shop, encode};

const RECORDED_ON: NaiveDate = NaiveDate::from_ymd_opt(2026, 12, 26).unwrap();

/// Moves each expiry on by the days since the recording, so that it is as far from today as it was from that day.
fn as_of_today(export: &str) -> String {
    let seconds = (Utc::now().date_naive() - RECORDED_ON).num_seconds();
    let shift = |cell: &str| match cell.parse::<i64>() {
        Ok(expiry) if cell.len() == 10 => (expiry + seconds).to_string(),
        _ => cell.to_owned(),
    };
    Vec::from_iter(export.split('"').map(shift)).join("\"")
}

async fn recorded_catalog() -> Shop {
    let shop = Shop::open_without_rate_limits().await;
    let zip = zip_of(&[("plugin/plugin.php", b"<?php")]);
    let publish = async |slug: &str, fields: &[(&str, &str)]| {
        shop.brand
            .upload(&format!("/brands/products/{slug}/releases"), fields, &[("file", &zip)])
            .await
            .expect(201);
    };
    let names = ["Acme Forms", "Acme SEO", "Bob's Maps & Pins - Pro", "Café \"Menü\" Add-on"];
    for (id, name) in (68..).zip(names) {
        let slug = format!("item-{id}");
        shop.brand.add_product(&slug, json!({"name": name, "external_ids": {"edd_item_id": id}})).await;
        let fields = [("version", "1.4.0"), ("requires_php", "8.0"), ("requires", "6.0")];
        publish(&slug, if id == 69 { &fields } else { &fields[..1] }).await;
    }
    publish("item-68", &[("version", "2.0-beta1")]).await;
    for price in 1..=4 {
        let edition = json!({"edition_of": "item-69", "external_ids": {"edd_price_id": price}});
        shop.brand.add_product(&format!("price-{price}"), edition).await;
    }
    let suite = json!({"slug": "suite", "name": "Acme Suite", "product_slugs": ["item-68", "item-69"]});
    shop.brand.post("/brands/bundles", suite).await.expect(201);
    shop
}

/// The two differences that are meant: a site is not staging by its own word, or by ending in `.dev`.
fn is_meant_to_take_a_seat(parameters: &Value) -> bool {
    parameters["environment"].as_str().is_some_and(|word| word != "production")
        || parameters["url"].as_str().is_some_and(|url| url.trim_end_matches('/').ends_with(".dev"))
}

/// The fields in which `ours` must agree with EDD's answer.
fn fields_to_match(parameters: &Value, edd: &Value) -> &'static [&'static str] {
    match (parameters.text("edd_action"), edd["license"].as_str()) {
        ("activate_license", _) if is_meant_to_take_a_seat(parameters) => &[],
        ("activate_license" | "check_license", Some("valid")) => {
            &["success", "license", "license_limit", "site_count", "price_id", "customer_email"]
        }
        ("activate_license", _) | (_, Some("deactivated")) => &["success", "license"],
        ("check_license", _) => &["success"],
        _ => &[],
    }
}

/// Whether `ours` offers the version that EDD did, in an answer for one product or for several.
fn keeps_updates(parameters: &Value, edd: &Value, ours: &Value) -> bool {
    match edd.get("package") {
        // EDD takes even `beta=false` for a wish for betas.
        Some(_) if parameters["beta"] == "false" => ours["new_version"] == edd["stable_version"],
        Some(package)
            if package != "" && edd["new_version"] == edd["stable_version"] || parameters["beta"] == "1" =>
        {
            ours["new_version"] == edd["new_version"]
                && ours["package"].as_str().is_some_and(|link| !link.is_empty())
        }
        Some(_) => true,
        None => edd
            .as_object()
            .into_iter()
            .flatten()
            .all(|(label, own)| keeps_updates(parameters, own, &ours[label])),
    }
}

#[tokio::test]
#[ignore = "needs LEDGER_TEST_REAL_EDD, a folder with a store's export and recorded requests"]
async fn whatever_worked_at_a_real_store_works_here() {
    let folder = env::var_os("LEDGER_TEST_REAL_EDD").filter(|folder| !folder.is_empty()).map(PathBuf::from);
    let folder = folder.expect("LEDGER_TEST_REAL_EDD must name the folder of a recording");
    let read = |name| fs::read_to_string(folder.join(name)).unwrap();
    let shop = recorded_catalog().await;
    assert_eq!(shop.import(as_of_today(&read("export.csv")), &[]).await.expect(0)["skipped"], 0);
    let (mut failures, mut successes, mut downloads) = (Vec::new(), 0, 0);

    for line in read("exchanges.jsonl").lines() {
        let exchange: Value = serde_json::from_str(line).unwrap();
        let (parameters, edd) = (&exchange["params"], &exchange["edd"]);
        let field = |(name, value): (&String, &Value)| {
            format!("{}={}", encode(name), encode(&value.as_str().map_or(value.to_string(), str::to_owned)))
        };
        let form = Vec::from_iter(parameters.as_object().unwrap().iter().map(field)).join("&");
        let plugin = shop.node.root().with_header("user-agent", exchange.text("user_agent"));
        let ours = match exchange.text("method") {
            "GET" => plugin.get(&format!("/edd/acme/?{form}")).await,
            _ => plugin.send("POST", "/edd/acme/", Some(form.into())).await,
        }
        .expect(200);

        successes += usize::from(matches!(edd["license"].as_str(), Some("valid" | "deactivated")));
        if fields_to_match(parameters, edd).iter().any(|name| ours[name] != edd[name])
            || !keeps_updates(parameters, edd, &ours)
        {
            failures.push(format!("{}\n  EDD: {edd}\n  ours: {ours}", exchange["label"]));
        }
        if let Some(link) = ours["package"].as_str().filter(|link| !link.is_empty()) {
            downloads += usize::from(plugin.get(&path_of(link)).await.status == 200);
        }
    }

    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(successes > 0 && downloads > 0, "{successes} successes, {downloads} downloads");
    shop.ledger.verified(&[]).await;
}
