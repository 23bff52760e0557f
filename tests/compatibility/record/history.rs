//! Streams that are long enough for a snapshot, and questions about the log.

use chrono::{SecondsFormat, Utc};
use serde_json::json;

use super::billing::subscription;
use super::coverage::event_types;
use super::recorder::{Recorder, activation};
use crate::compatibility::exchange::Caller;
use crate::harness::{Fields, site};

/// In every release, a stream of this length has a snapshot.
const SNAPSHOT_AT: usize = 500;

pub async fn record(recorder: &mut Recorder) {
    let key = long_streams(recorder).await;
    let (brand, now) = (recorder.brand(), Utc::now());
    let (at, today) = (now.to_rfc3339_opts(SecondsFormat::Micros, true), now.date_naive());
    recorder.get_later(
        &brand,
        &[
            "/audit/checkpoint",
            "/audit/proofs/inclusion?position=7",
            "/audit/proofs/consistency?from=7",
            &format!("/audit/license-keys/{key}?at={at}"),
            &format!("/audit/report?at={at}&format=csv"),
            &format!("/brands/analytics?since={today}&until={at}"),
        ],
    );
    for event_type in event_types() {
        recorder.get_later(&brand, &[&format!("/audit/events?type={event_type}&limit=1")]);
    }
    recorder.read_later(Caller::Anyone.request("GET", "/.well-known/license-keys.json", None), 200);
}

/// Lengthens the brand's stream and a subscriber's key, which have the richest states. Returns the key.
async fn long_streams(recorder: &mut Recorder) -> String {
    let shop = &recorder.shop;
    let license = shop.license_of(&subscription("subscriber")).await.unwrap();
    let key = license.text("license_key_str").to_owned();
    shop.public.activate_with(&key, "laptop", json!({"components": {"cpu": "a"}})).await.expect(201);

    let license_path = format!("/brands/licenses/{}", license.text("id"));
    let longest = |aggregate_type| {
        format!("SELECT max(sequence)::text FROM events WHERE aggregate_type = '{aggregate_type}'")
    };
    let brand_length: usize = shop.db().texts(&longest("brand")).await[0].parse().unwrap();
    for number in brand_length..=SNAPSHOT_AT {
        shop.brand.patch("/brands/products/internal", json!({"name": number.to_string()})).await.expect(200);
    }
    for number in 0..SNAPSHOT_AT {
        shop.brand.patch(&license_path, json!({"features": [number.to_string()]})).await.expect(200);
    }
    shop.db().wait_for_long_snapshots(2).await;

    recorder.get_later(&recorder.brand(), &[&license_path]);
    for (instance, status) in [("laptop", 201), (&site(1), 201), (&site(2), 201), (&site(3), 409)] {
        recorder.write_later(activation(&key, instance), status);
    }
    key
}
