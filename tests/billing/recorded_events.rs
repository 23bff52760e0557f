//! Payloads that others have recorded or published, from the folder that `LEDGER_TEST_STRIPE_EVENTS` names.

use std::{env, fs};

use ledger_domain::purchase::{Fact, Item};
use ledger_integrations::stripe::parse::{Parsed, parse_event};
use serde_json::{Value, json};

use crate::harness::{Fields, Shop};

/// The start of a file's name, and what is read from it. Every other file must be ignored on purpose.
const FACTS: &[(&str, &str)] = &[
    ("charge.dispute.closed--2018", "Won ch_00000000000000"),
    ("charge.dispute.closed--2020", "Inquiry ch_1IqtGAJDPojXS6LNstgEfUji pi_1IqtG9JDPojXS6LNOGnYrIqq"),
    ("charge.dispute.closed--2026", "Lost ch_3TbG44JEe0yY0QKr0aPnlMSQ pi_3TbG44JEe0yY0QKr0OnHpigY"),
    ("charge.dispute.closed--unversioned", "Won ch_00000000000000"),
    ("charge.dispute.created--2020-03", "Inquiry ch_1IqtGAJDPojXS6LNstgEfUji pi_1IqtG9JDPojXS6LNOGnYrIqq"),
    ("charge.dispute.created--2020-08", "Inquiry ch_000000000000000000000000"),
    ("charge.dispute.created--2026", "Open ch_3TbG44JEe0yY0QKr0aPnlMSQ pi_3TbG44JEe0yY0QKr0OnHpigY"),
    ("charge.dispute.updated--2020", "Inquiry ch_1IqtGAJDPojXS6LNstgEfUji pi_1IqtG9JDPojXS6LNOGnYrIqq"),
    ("charge.dispute.updated--unversioned", "Open ch_00000000000000"),
    ("charge.refunded--2018", "refund ch_00000000000000"),
    ("charge.refunded--2020", "refund ch_000000000000000000000000"),
    ("checkout.session.completed--2020", "paid sale pi_000000000000000000000000 with a buyer"),
    (
        "checkout.session.completed--2022",
        "paid sub_1MxtScHSA9cXarIcZeVodbUq in_1MxtScHSA9cXarIcR4Zj5qWB with a buyer",
    ),
    ("checkout.session.completed-payment", "paid sale pi_00000000000000 with a buyer"),
    (
        "customer.subscription.created--2020-03",
        "active sub_JdIzvfy6o5GZRd 1 price_1IDQm5JDPojXS6LNM31hxKzp 1625740918 1 price_1IDQm5JDPojXS6LNM31hxKzp 1625740918",
    ),
    (
        "customer.subscription.created--2020-08",
        "active sub_000000000000000000000000 1 price_000000000000000000000000 1650998510",
    ),
    (
        "customer.subscription.created--2022",
        "active sub_1MvjPuHSA9cXarIcaWYNaezR 1 price_1MvjPuHSA9cXarIcfmWAQo72 1683820054",
    ),
    (
        "customer.subscription.created--2026",
        "active sub_1TbGh3JEe0yY0QKrmHd5I4l8 1 price_1TZtAjJEe0yY0QKr27Tj0mDA 1782463833",
    ),
    ("customer.subscription.deleted--2018", "canceled sub_00000000000000 1 gold 1534201501"),
    (
        "customer.subscription.deleted--2020-03",
        "canceled sub_JdIzvfy6o5GZRd 1 price_1IDQm5JDPojXS6LNM31hxKzp 1625740918",
    ),
    (
        "customer.subscription.deleted--2020-08",
        "canceled sub_000000000000000000000000 1 price_000000000000000000000000 1650998496",
    ),
    (
        "customer.subscription.deleted--2026",
        "canceled sub_1TbGh3JEe0yY0QKrmHd5I4l8 1 price_1TZtAjJEe0yY0QKr27Tj0mDA 1782463833",
    ),
    ("customer.subscription.updated--2018", "active sub_00000000000000 1 gold 1534201509"),
    (
        "customer.subscription.updated--2020-03",
        "active sub_JLEPMp81LApOJl 1 price_1IDQm5JDPojXS6LNM31hxKzp 1621572344",
    ),
    (
        "customer.subscription.updated--2020-08",
        "active sub_000000000000000000000000 1 price_000000000000000000000000 1650998505",
    ),
    (
        "customer.subscription.updated--2026",
        "trialing sub_1TZtDLJEe0yY0QKroHU9hRvx 1 price_1TZtAjJEe0yY0QKr27Tj0mDA 1779872032",
    ),
    ("invoice.paid--2020-03", "Paid sub_JsuPyCPhXWfZar 1 price_1IDQm5JDPojXS6LNM31hxKzp 1645323680"),
    ("invoice.payment_failed--2018", "Failed sub_DE2PBjk56LoyXF 1 gold 1534201567"),
    ("invoice.payment_succeeded--2018", "Paid sub_DE2PMNO9Z5fASo 1 gold 1534201572"),
    ("invoice.voided--2020", "Voided sub_JsuPyCPhXWfZar 1 price_1IDQm5JDPojXS6LNM31hxKzp 1645323680"),
    ("invoice_payment.paid", "payment in_103Q0w2eZvKYlo2C5PYwf6Wf pi_103Q0w2eZvKYlo2C364X582Z"),
    ("invoice.paid--2020-08", "Paid in_000000000000000000000000 once 1 price_000000000000000000000000"),
    (
        "invoice.payment_succeeded--2020",
        "Paid in_000000000000000000000000 once 1 price_000000000000000000000000",
    ),
    (
        "invoice.paid--2025",
        "Paid billing_page_permissions--Event.list.2.json once 6 price_NORMALIZED with a buyer",
    ),
    (
        "invoice.payment_succeeded--2025",
        "Paid billing_page_permissions--Event.list.2.json once 6 price_NORMALIZED with a buyer",
    ),
    ("charge.refund.updated", "refund of 100"),
    ("refund.created", "refund of 1000"),
    ("refund.failed", "failed refund of 1000"),
    ("refund.updated", "refund of 1000"),
];

fn summary(event: &Value) -> Option<String> {
    let notice = match parse_event(event) {
        Parsed::Notices(mut notices) => notices.remove(0),
        Parsed::Ignored(_) | Parsed::Thin(_) => return None,
        Parsed::Unreadable(fault) => return Some(fault.to_string()),
    };
    let item =
        |item: &Item| format!("{} {} {}", item.quantity, item.price_id, item.period_end.micros() / 1_000_000);
    let items = |items: &[Item]| Vec::from_iter(items.iter().map(item)).join(" ");
    let purchase = notice.purchase.unwrap_or_default();
    let fact = match notice.fact {
        Fact::Subscription(snapshot) => format!("{} {purchase} {}", snapshot.status, items(&snapshot.items)),
        Fact::Invoice(invoice) => {
            let once = invoice
                .one_time_items()
                .iter()
                .map(|(price, quantity)| format!("once {quantity} {}", price.as_deref().unwrap()));
            format!("{:?} {purchase} {}{}", invoice.state, items(&invoice.lines), String::from_iter(once))
        }
        Fact::Checkout(checkout) => {
            let what = if checkout.sale.is_some() { "sale" } else { &purchase };
            format!(
                "{} {what} {}",
                if checkout.is_paid { "paid" } else { "unpaid" },
                checkout.payment.join(" ")
            )
        }
        Fact::Payment { ids } => format!("payment {}", ids.join(" ")),
        Fact::Refund { payment, .. } => format!("refund {}", payment.join(" ")),
        Fact::RefundAttempt(refund) => format!(
            "{} of {}",
            if refund.failed_at.is_some() { "failed refund" } else { "refund" },
            refund.amount
        ),
        Fact::Dispute { state, payment, .. } => format!("{state:?} {}", payment.join(" ")),
    };
    Some(fact + if notice.buyer.is_some() { " with a buyer" } else { "" })
}

#[tokio::test]
#[ignore = "needs LEDGER_TEST_STRIPE_EVENTS, a folder of recorded events"]
async fn every_recorded_payload_is_understood_or_ignored_on_purpose() {
    let folder = env::var_os("LEDGER_TEST_STRIPE_EVENTS")
        .filter(|folder| !folder.is_empty())
        .expect("LEDGER_TEST_STRIPE_EVENTS must name a folder of recorded events");
    let shop = Shop::open_for_webhooks(&[]).await;
    let (mut events, mut understood) = (Vec::new(), 0);
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if name.ends_with(".json") {
            let mut event: Value = serde_json::from_slice(&fs::read(entry.path()).unwrap()).unwrap();
            let expected = FACTS.iter().find(|(start, _)| name.starts_with(start)).map(|(_, facts)| *facts);
            assert_eq!(summary(&event).as_deref(), expected, "{name}");
            understood += usize::from(expected.is_some());
            event["id"] = json!(format!("evt_{name}"));
            events.push(event);
        }
    }
    assert_eq!(understood, FACTS.len());

    shop.hear(&events).await;

    assert_eq!(shop.stripe_events("ignored").await.len(), events.len() - understood);
    // They are about prices and payments that this brand does not have.
    for event in shop.stripe_events("unapplied").await {
        let causes = ["No plan has", "No known purchase", "The checkout does not say"];
        assert!(causes.iter().any(|cause| event.text("reason").starts_with(cause)), "{event}");
    }
}
