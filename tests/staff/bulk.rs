//! Changing many licenses at once.

use serde_json::{Value, json};

use crate::harness::{
    Answer, Client, CommitGate, Deal, Fields, Shop, assert_includes, days_from_now, merged, wait_until,
};

const BULK: &str = "/brands/licenses/bulk";
/// More than a job that is done when it is answered.
const MANY: usize = 1_050;

async fn give_a_week(brand: &Client, more: Value) -> Answer {
    brand
        .post(BULK, merged(json!({"filter": {}, "action": {"renew": {"days": 7}}, "reason": "Outage"}), more))
        .await
}

async fn progress(brand: &Client, job: &Value) -> Value {
    brand.get(&format!("{BULK}/{}", job.text("id"))).await.expect(200)
}

#[tokio::test]
async fn a_free_week_goes_to_the_usable_licenses_that_the_dry_run_counted() {
    let shop = Shop::open().await;
    let brand = &shop.brand;
    let usable = brand.provision(json!({"expires_at": "2090-01-01"})).await;
    let mut others = Vec::new();
    for change in [
        json!({"expires_at": days_from_now(-2)}),
        json!({"expires_at": null}),
        json!({"status": "suspended"}),
    ] {
        let license = brand.provision(json!({"expires_at": "2090-01-01"})).await;
        brand.amend(&license, change).await;
        others.push((brand.license(&license).await, license));
    }
    let events = shop.db().event_count().await;

    let dry_run = give_a_week(brand, json!({"dry_run": true})).await.expect(200);
    assert_eq!(shop.db().event_count().await, events);
    let sample = json!([{"id": usable.id, "after": {"expires_at": "2090-01-08T23:59:59Z"}}]);
    assert_includes(&dry_run, json!({"matched": 4, "count": 1, "sample": sample}));

    for _ in 0..2 {
        let job = give_a_week(&brand.with_idempotency_key("week"), json!({})).await.expect(200);
        assert_includes(&job, json!({"state": "done", "count": 1, "changed": 1}));
    }
    assert_eq!(brand.license(&usable).await["expires_at"], "2090-01-08T23:59:59Z");
    assert!(brand.get(&format!("/audit/license-keys/{}/events", usable.key)).await.text.contains("Outage"));
    for (before, license) in others {
        assert_eq!(brand.license(&license).await, before);
    }
    shop.assert_consistent().await;
}

#[tokio::test]
async fn each_action_keeps_to_its_filter_and_bad_requests_change_nothing() {
    let Shop { brand, .. } = &Shop::open().await;
    let (gift, sale) = (brand.provision(json!({"source": "gift"})).await, brand.provision(json!({})).await);
    let untouched = brand.license(&sale).await;
    for (action, expected) in [
        (json!("suspend"), json!({"status": "suspended"})),
        (json!({"resume": {}}), json!({"status": "valid"})),
        (
            json!({"terms": {"seat_limit": null, "features": ["sso"]}}),
            json!({"seat_limit": null, "features": ["sso"]}),
        ),
    ] {
        give_a_week(brand, json!({"filter": {"source": "gift"}, "action": action})).await.expect(200);
        assert_includes(&brand.license(&gift).await, expected);
    }
    for (request, field) in [
        (json!({"filter": {"prodct_slug": "editor"}}), "prodct_slug"),
        (json!({"filter": {"limit": 1}}), "filter"),
        (json!({"action": "delete"}), "action"),
        (json!({"action": {"renew": {"days": 0}}}), "days"),
        (json!({"action": {"terms": {}}}), "action"),
    ] {
        give_a_week(brand, request).await.invalid(field);
    }
    brand.post(BULK, json!({"action": "suspend"})).await.invalid("filter");
    assert_eq!(brand.license(&sale).await, untouched);
}

#[tokio::test]
async fn a_job_tells_which_licenses_it_was_for_and_who_started_it() {
    let shop = Shop::open().await;
    let admin = shop.hire("admin").await;
    let confirm =
        "/console/licenses/bulk/confirm?action=suspend&product_slug=editor&source=gift&order_ref=Secret-1";

    let started = admin.open(confirm).await.send(&[("reason", "Fraud")]).await;

    let (page, licenses) =
        (admin.page(started.leads_to()).await, "Licenses of Editor, with the source gift, of one order");
    assert!(page.contains(licenses) && page.contains("by the staff member admin@example.com"), "{page}");
    assert!(admin.page(confirm).await.contains(&format!("{licenses}: Suspend")));
    let filter = json!({"product_slug": "editor", "source": "gift", "status": null, "has_order_ref": true});
    assert_includes(&shop.brand.get(BULK).await.expect(200), json!({"jobs": [{"filter": filter}]}));
    assert!(!shop.db().dump(&["--data-only", "--table=events"]).await.contains("Secret-1"));
}

#[tokio::test]
async fn a_large_job_survives_a_crash_and_acts_once_on_each_license_while_others_write() {
    let mut shop = Shop::open_with(&[("LEDGER_BACKGROUND_WORK", "off")]).await;
    shop.import_licenses("editor", MANY).await;
    let job = give_a_week(&shop.brand, json!({"filter": {"expires_before": "2091-01-01"}})).await.expect(202);
    assert_includes(&job, json!({"state": "running", "count": MANY, "changed": 0}));
    let newcomer = shop.brand.provision(json!({"expires_at": "2090-01-01"})).await;
    let last = shop.brand.search(&format!("buyer-{}@example.com", MANY - 1)).await.expect(200)["licenses"][0]
        .clone();
    shop.brand
        .patch(&format!("/brands/licenses/{}", last.text("id")), json!({"expires_at": "2092-01-01"}))
        .await
        .expect(200);

    // The node dies while a step commits, so it never learns that the step is done.
    let workers = shop.ledger.with("LEDGER_BACKGROUND_WORK", "on");
    let gate = CommitGate::close(shop.db()).await;
    let mut crashing = workers.serve().await;
    gate.wait_for_a_write().await;
    crashing.kill();
    gate.open().await;
    let _workers = [workers.serve().await, workers.serve().await];
    shop.restart().await;
    wait_until("the job is done", async || {
        shop.brand.renew(&newcomer, 1).await.expect(200);
        progress(&shop.brand, &job).await["state"] == "done"
    })
    .await;

    assert_includes(&progress(&shop.brand, &job).await, json!({"changed": MANY - 1, "skipped": 1}));
    let renewed =
        format!("read.licenses WHERE expires_at = '2090-01-08T23:59:59Z' AND id <> '{}'", newcomer.id);
    assert_eq!(shop.db().count(&renewed).await, MANY - 1);
    shop.assert_consistent().await;
}

#[tokio::test]
async fn a_job_that_is_stopped_in_the_console_goes_no_further() {
    let shop = Shop::open_with(&[("LEDGER_BACKGROUND_WORK", "off")]).await;
    shop.import_licenses("editor", MANY).await;
    let (job, staff) = (give_a_week(&shop.brand, json!({})).await.expect(202), shop.staff().await);
    let page = format!("/console/licenses/bulk/jobs/{}", job.text("id"));
    assert!(staff.page(&page).await.contains("<progress"));

    assert_eq!(staff.open(&format!("{page}/stop")).await.complete(&[]).await, "Stopped after 0 licenses.");

    let _worker = shop.ledger.with("LEDGER_BACKGROUND_WORK", "on").serve().await;
    wait_until("its steps are dropped", async || shop.db().count("live.bulk_steps").await == 0).await;
    assert_includes(&progress(&shop.brand, &job).await, json!({"state": "stopped", "changed": 0}));
    assert_eq!(staff.page("/console/csv/licenses").await.matches("2090-01-01T").count(), MANY);
}

#[tokio::test]
async fn a_subscribers_free_week_outlasts_stripes_next_word_on_the_same_period() {
    let (shop, deal) = (Shop::open_for_webhooks(&[]).await, Deal::new("subscriber"));
    shop.hear(&deal.purchase()).await;
    let paid_until = shop.license_of(&deal).await.unwrap().time("expires_at");

    assert_eq!(give_a_week(&shop.brand, json!({"dry_run": true})).await.expect(200)["subscribed"], 1);
    let form = shop.staff().await.page("/console/licenses/bulk/confirm?action=renew&count=7&unit=days").await;
    assert!(form.contains("Stripe goes on billing 1 license"), "{form}");
    give_a_week(&shop.brand, json!({})).await.expect(200);
    let more_seats = Deal { seats: 9, ..deal.clone() };
    shop.hear(&[more_seats.changed_from(&deal)]).await;

    let license = shop.license_of(&deal).await.unwrap();
    assert_eq!((license.time("expires_at") - paid_until).num_days(), 7);
    assert_eq!(license["seat_limit"], 9);
}

#[tokio::test]
async fn a_products_new_terms_pass_over_erased_keys_and_count_the_others() {
    let Shop { brand, .. } = &Shop::open().await;
    for email in ["gone@example.com", "here@example.com"] {
        brand.provision(json!({"customer_email": email})).await;
    }
    brand.post("/brands/customers/erase", json!({"customer_email": "gone@example.com"})).await.expect(200);

    let saved = brand.change_product("editor", json!({"grace_days": 4, "apply_to_existing": true})).await;

    assert_eq!(saved.expect(200)["licenses_changed"], 1);
}
