//! What a database superuser can do to the log, and where `audit verify` then points.

use serde_json::json;

use crate::harness::{Findings, License, Shop, assert_includes, site, state_with_seat_limit};

// Before these come the brand, its API key and its product.
const ISSUED: u64 = 3;
const PROVISIONED: u64 = 4;
/// The first of two.
const ACTIVATED: u64 = 5;
const SIZE: u64 = 7;

/// A checkpointed log that ends with a license whose two seats are taken. No node runs.
struct Fixture {
    shop: Shop,
    license: License,
}

impl Fixture {
    async fn new() -> Fixture {
        let mut shop = Shop::open().await;
        let license = shop.brand.provision(json!({"seat_limit": 2})).await;
        assert_eq!(shop.sealed().await["size"], ACTIVATED);
        for number in [1, 2] {
            shop.public.activate(&license.key, &site(number)).await.expect(201);
        }
        shop.ledger.save("kept.json", shop.sealed().await);
        shop.node.stop().await;
        assert_includes(
            &shop.ledger.verified(&[]).await,
            json!({"events": SIZE, "unsealed": 0, "problems": []}),
        );
        Fixture { shop, license }
    }

    async fn after(&self, sql: &str) -> Findings {
        self.shop.db().tamper(sql).await;
        self.shop.ledger.findings(&[]).await
    }
}

fn edit(column: &str, position: u64, pattern: &str, replacement: &str) -> String {
    format!(
        "UPDATE events SET {column} = regexp_replace({column}::text, '{pattern}', '{replacement}')::json \
         WHERE position = {position};"
    )
}

#[tokio::test]
async fn an_edited_payload() {
    let fixture = Fixture::new().await;

    let found = fixture.after(&edit("payload", PROVISIONED, r#""seat_limit":2"#, r#""seat_limit":9"#)).await;

    assert_eq!(found.find("altered", "differs")["position"], PROVISIONED);
    assert_eq!(found.find("read_model", "seat_limit")["license_id"], fixture.license.id);
}

#[tokio::test]
async fn an_edited_time() {
    let found =
        Fixture::new().await.after(&edit("payload", ACTIVATED, r#""at":"\d{4}"#, r#""at":"2001"#)).await;

    assert_eq!(found.find("altered", "differs")["position"], ACTIVATED);
    assert_eq!(found.find("malformed", "dated before")["position"], ACTIVATED);
}

#[tokio::test]
async fn an_edited_actor() {
    let found = Fixture::new().await.after(&edit("metadata", ACTIVATED, "key_holder", "operator")).await;

    assert_eq!(found.only("altered", "differs")["position"], ACTIVATED);
}

#[tokio::test]
async fn a_payload_that_is_no_event() {
    let sql = format!("UPDATE events SET payload = '[]' WHERE position = {PROVISIONED}");

    let found = Fixture::new().await.after(&sql).await;

    assert_eq!(found.find("malformed", "event 2 of stream")["position"], PROVISIONED);
}

#[tokio::test]
async fn an_entry_edited_together_with_its_stored_leaf() {
    let leaf = format!(
        r#"UPDATE proofs.tiles SET hashes = overlay(hashes PLACING (
               SELECT sha256('\x00'::bytea || convert_to(format(
                   '{{"brand":"%s","position":%s,"stream_type":"%s","stream":"%s","sequence":%s,"type":"%s","version":"%s","payload":%s,"metadata":%s}}',
                   brand, position, aggregate_type, aggregate_id, sequence, event_type, event_version, payload, metadata
               ), 'UTF8')) FROM events WHERE position = {ACTIVATED}
           ) FROM {ACTIVATED} * 32 + 1) WHERE tier = 0"#
    );

    let found =
        Fixture::new().await.after(&(edit("metadata", ACTIVATED, "key_holder", "operator") + &leaf)).await;

    assert_eq!(found.only("altered", "are not those of")["position"], ACTIVATED);
}

#[tokio::test]
async fn a_deleted_middle_event() {
    let found = Fixture::new().await.after(&format!("DELETE FROM events WHERE position = {ACTIVATED}")).await;

    assert_eq!(found.find("gap", "missing")["position"], ACTIVATED);
}

#[tokio::test]
async fn a_deleted_first_event_of_a_stream() {
    let found = Fixture::new().await.after(&format!("DELETE FROM events WHERE position = {ISSUED}")).await;

    assert_eq!(found.find("gap", "missing")["position"], ISSUED);
    found.find("malformed", "3 entries belong to streams that have no first event");
}

#[tokio::test]
async fn a_cut_tail() {
    let found =
        Fixture::new().await.after(&format!("DELETE FROM events WHERE position >= {ACTIVATED}")).await;

    assert_eq!(found.find("gap", "covers 7 entries")["position"], ACTIVATED);
}

#[tokio::test]
async fn a_tail_cut_with_every_trace_in_the_database() {
    let fixture = Fixture::new().await;
    let sql = format!(
        "DELETE FROM events WHERE position >= {ACTIVATED};
         DELETE FROM proofs.checkpoints WHERE size > {ACTIVATED};
         UPDATE proofs.tiles SET hashes = substring(hashes FOR {ACTIVATED} * 32);
         UPDATE logs SET size = {ACTIVATED};
         DELETE FROM vault.records WHERE kind = 'activation'"
    );
    fixture.shop.db().tamper(&sql).await;
    fixture.shop.ledger.run(&["audit", "rebuild"]).await.expect(0);

    assert_eq!(
        fixture.shop.ledger.findings(&[]).await.only("gap", "this data folder saw")["position"],
        ACTIVATED
    );

    // With the data folder gone too, only a checkpoint from outside tells.
    let elsewhere = fixture.shop.ledger.with_new_data_folder("elsewhere");
    assert!(elsewhere.verified(&[]).await["notes"].to_string().contains("own key was trusted"));
    let found = elsewhere.findings(&["--checkpoint", "kept.json"]).await;
    assert_eq!(found.only("gap", "that you kept")["position"], ACTIVATED);
}

#[tokio::test]
async fn a_whole_log_deleted() {
    let fixture = Fixture::new().await;

    fixture.shop.db().tamper("DELETE FROM events; DELETE FROM logs").await;

    let found = fixture.shop.ledger.with_new_data_folder("elsewhere").findings(&[]).await;
    assert_eq!(found.find("gap", "covers 7 entries")["position"], 0);
    found.find("read_model", "a stream that is not in the log");
    found.find("vault", "a stream that is not in the log");
}

#[tokio::test]
async fn two_swapped_events() {
    let sql = format!(
        "UPDATE events SET position = 111 - position, sequence = 107 - sequence WHERE position >= {ACTIVATED};
         UPDATE events SET position = position - 100, sequence = sequence - 100 WHERE position > 100"
    );

    let found = Fixture::new().await.after(&sql).await;

    assert_eq!(found.find("altered", "differs")["position"], ACTIVATED);
    assert_eq!(found.find("malformed", "dated before")["position"], ACTIVATED + 1);
}

/// Whatever is appended gets signed, so only the invariants can tell.
#[tokio::test]
async fn an_activation_forged_past_the_seat_limit() {
    let fixture = Fixture::new().await;
    let sql = format!(
        r#"INSERT INTO events SELECT aggregate_type, aggregate_id, sequence + 1, event_type, event_version,
               regexp_replace(payload::text, '"instance":"\w+"', '"instance":"{}"')::json, metadata, brand, {SIZE}
           FROM events WHERE position = {SIZE} - 1;
           UPDATE logs SET size = size + 1"#,
        "ab".repeat(32)
    );
    let oversold = json!({"position": SIZE, "license_id": fixture.license.id});

    assert_includes(fixture.after(&sql).await.find("invariant", "oversold: 2 of 2"), oversold.clone());

    fixture.shop.ledger.export_bundle("bundle").await;
    let found = fixture.shop.ledger.findings(&["--bundle", "bundle"]).await;
    assert_includes(found.only("invariant", "oversold: 2 of 2"), oversold);
}

#[tokio::test]
async fn an_edited_read_model() {
    let fixture = Fixture::new().await;

    let found = fixture.after("UPDATE read.licenses SET seat_limit = 50").await;

    assert_eq!(
        found.only("read_model", "differs from the replay in seat_limit")["license_id"],
        fixture.license.id
    );
}

#[tokio::test]
async fn rows_added_to_and_removed_from_read_models() {
    let fixture = Fixture::new().await;
    let sql = "DELETE FROM read.licenses;
        INSERT INTO read.api_keys SELECT gen_random_uuid(), id, repeat('ab', 32) FROM read.brands";

    let found = fixture.after(sql).await;

    assert_eq!(found.find("read_model", "read.licenses is missing")["license_id"], fixture.license.id);
    found.find("read_model", "read.api_keys comes from no event");
}

#[tokio::test]
async fn an_edited_snapshot() {
    let mut shop = Shop::open_without_rate_limits().await;
    let license = shop.brand.provision(json!({"seat_limit": 600})).await;
    shop.activate_many(&license.key, 0..520).await;
    shop.db().wait_for_long_snapshots(1).await;
    shop.node.stop().await;
    shop.ledger.verified(&[]).await;
    let sql = "SELECT position::text FROM events JOIN read.snapshots USING (sequence)";
    let position = shop.db().texts(sql).await.concat();

    shop.db().tamper(&format!("UPDATE read.snapshots SET state = {}", state_with_seat_limit(600, 900))).await;
    let found = shop.ledger.findings(&[]).await;
    assert_eq!(found.only("read_model", "snapshot")["position"].to_string(), position);

    shop.db().tamper("UPDATE read.snapshots SET sequence = 9999").await;
    shop.ledger.findings(&[]).await.only("read_model", "of an event that is not in the log");
}

/// It is the only place that has the key's seats.
#[tokio::test]
async fn a_short_keys_snapshot_that_is_edited_old_or_missing() {
    let fixture = Fixture::new().await;

    for (change, words) in [
        ("UPDATE read.snapshots SET seats = substring(seats FOR 17 + 58)", "differs from the replay"),
        ("UPDATE read.snapshots SET format = 0", "differs from the replay"),
        ("UPDATE read.snapshots SET sequence = 0", "not in the log"),
        ("DELETE FROM read.snapshots", "is missing"),
    ] {
        fixture.after(change).await.only("read_model", words);
    }
    fixture.shop.ledger.run(&["audit", "rebuild"]).await.expect(0);
    fixture.after("UPDATE read.snapshots SET sequence = 3").await.find("read_model", "is out of date");
}

#[tokio::test]
async fn edited_or_missing_tallies() {
    let fixture = Fixture::new().await;

    for change in ["UPDATE read.tallies SET activations = 9", "DELETE FROM read.tallies"] {
        fixture.after(change).await.find("read_model", "in read.tallies differ from the replay");
    }
}

#[tokio::test]
async fn an_edited_vault_row() {
    let sql = "UPDATE vault.records SET value = replace(value, 'site-1', 'site-9')";

    assert_eq!(Fixture::new().await.after(sql).await.only("vault", "was altered")["position"], ACTIVATED);
}

/// It would let another text open the key.
#[tokio::test]
async fn an_edited_vault_lookup() {
    let sql = "UPDATE vault.records SET lookup = sha256('mine') WHERE kind = 'license_key'";

    assert_eq!(Fixture::new().await.after(sql).await.only("vault", "was altered")["position"], ISSUED);
}

#[tokio::test]
async fn a_deleted_vault_row() {
    let found = Fixture::new().await.after("DELETE FROM vault.records WHERE kind = 'email'").await;

    assert_eq!(found.only("vault", "no event erased it")["position"], ISSUED);
}

#[tokio::test]
async fn an_edited_checkpoint() {
    let sql = format!(
        r"UPDATE proofs.checkpoints SET note = replace(note, E'\n{SIZE}\n', E'\n6\n') WHERE size = {SIZE}"
    );

    Fixture::new().await.after(&sql).await.find("checkpoint", "signature that does not match");
}

#[tokio::test]
async fn dropped_read_models_do_not_hide_an_edit_to_the_log_or_the_vault() {
    let fixture = Fixture::new().await;
    fixture.after(&edit("metadata", ACTIVATED, "key_holder", "operator")).await;
    fixture.after("DELETE FROM vault.records WHERE kind = 'email'").await;

    for (damage, table) in [
        ("ALTER TABLE read.snapshots DROP COLUMN format", "read.snapshots"),
        ("DROP VIEW read.activations", "read.activations"),
        ("DROP TABLE read.tallies", "read.tallies"),
        ("DROP SCHEMA read CASCADE", "read.brands"),
    ] {
        let found = fixture.after(damage).await;

        found.find("read_model", table);
        found.find("vault", "is missing");
        assert_eq!(found.find("altered", "differs")["position"], ACTIVATED);
    }
}

#[tokio::test]
async fn a_brand_is_verified_though_the_read_models_deny_it() {
    let fixture = Fixture::new().await;

    for (damage, words) in
        [("UPDATE read.brands SET slug = 'other'", "slug"), ("DROP SCHEMA read CASCADE", "read.brands")]
    {
        fixture.shop.db().tamper(damage).await;

        let found = fixture.shop.ledger.findings(&["--brand", "acme"]).await;

        found.find("read_model", words);
        assert_eq!(found.0["events"], SIZE);
    }
}
