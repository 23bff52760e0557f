//! What operators and background work leave in a ledger.

use std::fs;

use serde_json::json;

use super::billing::subscription;
use super::recorder::Recorder;
use crate::compatibility::exchange::Caller;
use crate::harness::{Fields, MailServer, Visitor, WebhookReceiver, wait_until};

/// Restores a backup that lacks signed events, and then loses the checkpoint key.
pub async fn restore_and_replace_key(recorder: &mut Recorder) {
    let shop = &mut recorder.shop;
    shop.sealed().await;
    let backup = shop.db().dump(&["--clean"]).await;
    shop.brand.provision(json!({})).await;
    shop.sealed().await;
    shop.node.stop().await;

    shop.ledger.restore(&backup).await;
    shop.ledger.run(&["audit", "resume"]).await.expect(0);
    fs::remove_file(shop.ledger.key_folder().join("checkpoint.key")).unwrap();
    shop.ledger.run(&["audit", "resume", "--new-key"]).await.expect(0);
    shop.replace_node().await;
}

pub async fn record(recorder: &mut Recorder) {
    webhooks(recorder).await;

    let page = "/console/audit/verification";
    let staff = Visitor::of_console(&recorder.shop.node, &recorder.shop.api_key).await;
    staff.press("/console", page, &[]).await.leads_to();
    wait_until("the verification has ended", async || !staff.page(page).await.contains("<progress")).await;
    recorder.read_later(Caller::Cookie(staff.cookie).request("GET", page, None), 200);
}

/// The webhook that stays is disabled by a 410, so that a restored ledger never calls the receiver's old port.
async fn webhooks(recorder: &mut Recorder) {
    let (brand, receiver) = (recorder.brand(), WebhookReceiver::answering(410).await);
    let webhook = json!({"url": receiver.url, "types": ["BrandCreated"]});
    let removed = recorder.shop.brand.post("/brands/webhooks", webhook.clone()).await.expect(201);
    recorder.write(brand.delete(&format!("/brands/webhooks/{}", removed.text("id"))), 200).await;

    let added = recorder.write(brand.post("/brands/webhooks", webhook), 201).await;
    let path = format!("/brands/webhooks/{}", added.text("id"));
    // A retry of this shows the webhook as it is by then, so its first answer is not kept.
    let replay = brand.post(&format!("{path}/replay"), json!({"from": 0})).with_idempotency_key("replay");
    assert_eq!(replay.send(&recorder.shop.node.root()).await.status, 200);
    recorder.read_later(replay, 200);
    let is_disabled = async || recorder.shop.brand.get(&path).await.expect(200)["state"] == "disabled";
    wait_until("the webhook is disabled", is_disabled).await;

    recorder.get_later(&brand, &["/brands/webhooks", &path]);
    recorder.write_later(brand.delete(&path), 200);
}

/// Leaves a mail that the mail server refused for now, and Stripe events that no node has read.
pub async fn leave_work_queued(recorder: &mut Recorder) {
    let (shop, smtp) = (&mut recorder.shop, MailServer::start().await);
    // Retries back off, so the test ends long before these run out.
    for _ in 0..1_000 {
        smtp.refuse_next("RCPT", 451);
    }
    let smtp_url = format!("smtp://{}", smtp.address);
    shop.ledger = shop.ledger.with("SMTP_URL", &smtp_url).with("LEDGER_MAIL_FROM", "licenses@example.com");
    shop.restart().await;
    shop.hear(&subscription("unmailed").purchase()).await;
    let is_refused = async || smtp.commands("RCPT").iter().any(|line| line.contains("unmailed@"));
    wait_until("the mail is refused", is_refused).await;

    // A node that is killed leaves its claims on background work behind.
    shop.node.kill();
    shop.ledger = shop.ledger.with("LEDGER_BACKGROUND_WORK", "off");
    shop.replace_node().await;
    shop.public.deliver(&subscription("unread").purchase()).await;
    recorder.awaiting_mail.extend(["unmailed@example.com", "unread@example.com"].map(str::to_owned));
}
