//! Staff, and what they do at the desk and in bulk.

use serde_json::json;

use super::recorder::Recorder;
use crate::compatibility::exchange::Caller;
use crate::harness::{Fields, Visitor, merged};

pub async fn record(recorder: &mut Recorder) {
    people(recorder).await;
    desk(recorder).await;
}

async fn people(recorder: &mut Recorder) {
    let brand = recorder.brand();
    for email in ["help@example.com", "left@example.com"] {
        recorder.write(brand.post("/brands/staff", json!({"email": email, "role": "auditor"})), 201).await;
    }
    let own = &recorder.shop.brand;
    own.patch("/brands/staff/help@example.com", json!({"role": "support"})).await.expect(200);
    own.issue_api_key(json!({"scope": "support", "expires_at": "2090-01-01"})).await;
    let left = own.add_staff("gone@example.com", "admin").await;
    own.delete(&format!("/brands/staff/{left}")).await.expect(200);
    own.post("/brands/customers/erase", json!({"customer_email": "gone@example.com"})).await.expect(200);

    let agent = Visitor::of_staff(&recorder.shop, "help@example.com").await;
    recorder.read_later(Caller::Cookie(agent.cookie).request("GET", "/console/staff", None), 200);
    recorder.get_later(&brand, &["/brands/staff"]);
    recorder.write_later(brand.delete("/brands/staff/left@example.com"), 200);
}

async fn desk(recorder: &mut Recorder) {
    let (brand, own) = (recorder.brand(), recorder.shop.brand.clone());
    let team = json!({"name": "Corrected", "members": [{"email": "tpyo@example.com", "role": "owner"}]});
    let organization = own.post("/brands/organizations", team).await.expect(201)["id"].clone();
    let order = json!({"order_ref": "A-17", "source": "gift", "metadata": {"po": 4}, "organization_id": organization});
    let license = own.provision(merged(order, json!({"customer_email": "tpyo@example.com"}))).await;
    own.amend(&license, json!({"metadata": {"po": 5}, "reason": "Misread"})).await;
    let key = license.key_path();
    let correction =
        json!({"customer_email": "typo@example.com", "customer_name": "Typo Ltd", "reason": "Mistyped"});
    own.patch(&key, correction).await.expect(200);
    let notes = format!("{key}/notes");
    let wrong = own.post(&notes, json!({"text": "Wrong customer"})).await.expect(201);
    own.delete(&format!("{notes}/{}", wrong.text("id"))).await.expect(200);
    recorder.write(brand.post(&notes, json!({"text": "Prefers mail"})), 201).await;
    let send = async { own.post(&format!("{key}/send"), json!({})).await.expect(202) };
    recorder.shop.ledger.mail_after("typo@example.com", send).await;

    let bundle = json!({"slug": "renamed", "name": "Before", "product_slugs": ["editor"]});
    own.post("/brands/bundles", bundle).await.expect(201);
    own.patch("/brands/bundles/renamed", json!({"name": "After"})).await.expect(200);

    let change = json!({"filter": {"order_ref": "A-17"}, "action": {"terms": {"grace_days": 3}}, "reason": "Goodwill"});
    recorder.write(brand.post("/brands/licenses/bulk", change), 200).await;
    let paths =
        [&key, "/brands/licenses?order_ref=a-17", "/brands/customers/export?customer_email=typo@example.com"];
    recorder.get_later(&brand, &paths);
}

/// Leaves a job that was stopped, and one that no node has begun. Call it once background work is off.
pub async fn leave_bulk_jobs(recorder: &mut Recorder) {
    let own = &recorder.shop.brand;
    own.add_product("many", json!({})).await;
    recorder.shop.import_licenses("many", 1_001).await;
    let change = json!({"filter": {"product_slug": "many"}, "action": {"renew": {"days": 7}}});
    let stopped = own.post("/brands/licenses/bulk", change.clone()).await.expect(202);
    own.post(&format!("/brands/licenses/bulk/{}/stop", stopped.text("id")), json!({})).await.expect(200);
    own.post("/brands/licenses/bulk", change).await.expect(202);
}
