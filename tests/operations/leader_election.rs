//! Background work is done once among three nodes, and goes on when the one that did it dies.

use futures::future::join_all;

use crate::harness::{Deal, Ledger, MailServer, Metrics, Node, Shop, WEBHOOK_SECRET, wait_until};
use crate::mail::notifications::settle;

const JOBS: [&str; 2] = ["mail", "stripe_inbox"];

async fn leader_count(nodes: &[&Node], job: &str) -> u64 {
    let mut count = 0;
    for node in nodes {
        count += Metrics::of(node).await.count("ledger_on_duty", &[("duty", job)]);
    }
    count
}

/// As the manual says: each node gets a copy of the first one's keys, here before there is any brand.
async fn node_with_copied_keys(ledger: &Ledger, folder: &str) -> Node {
    ledger.shell(&format!("mkdir {folder}; cp -Rp data/keys {folder}")).await.text();
    ledger.with_new_data_folder(folder).serve().await
}

#[tokio::test]
async fn a_node_without_background_work_reports_that_it_leads_no_job() {
    let node = Ledger::new().await.with("LEDGER_BACKGROUND_WORK", "off").serve().await;
    for job in ["floating_seats", "mail", "webhooks"] {
        let line = format!("ledger_on_duty{{duty=\"{job}\"}} 0");
        wait_until(&line, async || Metrics::of(&node).await.text.contains(&line)).await;
    }
}

#[tokio::test]
async fn checkpoints_stripe_and_mail_are_done_once_and_move_when_a_node_is_killed() {
    let mail = MailServer::start().await;
    let ledger = Ledger::new().await.with("SMTP_URL", &format!("smtp://{}", mail.address));
    let ledger =
        ledger.with("LEDGER_MAIL_FROM", "licenses@example.com").with("STRIPE_WEBHOOK_SECRET", WEBHOOK_SECRET);
    let mut first = ledger.serve().await;
    wait_until("the keys are made", async || ledger.folder().join("data/keys/checkpoint.key").exists()).await;
    for job in JOBS {
        wait_until("the first node is the leader", async || leader_count(&[&first], job).await == 1).await;
    }
    let second = node_with_copied_keys(&ledger, "second").await;
    let shop = Shop::open_on(ledger.clone()).await;
    shop.add_plan("pro").await;

    let mut customers = Vec::new();
    let mut sell_through = async |nodes: &[&Node]| {
        for _ in 0..3 {
            let deal = Deal::new(&format!("buyer{}", customers.len()));
            let events = deal.purchase();
            // Stripe may send an event again, and to any node.
            join_all(nodes.iter().map(async |node| node.api().deliver(&events).await)).await;
            customers.extend(deal.email);
        }
        let licenses = async || shop.db().count_events_of("LicenseProvisioned").await;
        wait_until("each buyer has a license", async || licenses().await >= customers.len()).await;
        shop.until_inbox_rests().await;
        assert_eq!(licenses().await, customers.len());
        settle(&shop).await;
        let mut mailed = Vec::from_iter(mail.mails(customers.len()).await.into_iter().map(|mail| mail.to));
        mailed.sort();
        assert_eq!(mailed, customers);
        shop.sealed().await;
        for job in JOBS {
            assert_eq!(leader_count(nodes, job).await, 1, "{job}");
        }
    };

    sell_through(&[&first, &second, &shop.node]).await;
    first.kill();
    sell_through(&[&second, &shop.node]).await;

    let forks = "(SELECT previous_size, lag(size, 1, 0::bigint) OVER (ORDER BY size) FROM proofs.checkpoints) chain \
        WHERE previous_size <> lag";
    assert_eq!(shop.db().count(forks).await, 0);
    assert_eq!(ledger.with_new_data_folder("second").verified(&[]).await["unsealed"], 0);
    assert_eq!(Metrics::of(&second).await.count("ledger_sealing_halted", &[]), 0);
    shop.assert_consistent().await;
}
