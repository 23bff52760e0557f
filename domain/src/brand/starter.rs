//! The products that a new brand can start with.

use super::{Price, PricesChange, ProductChange};
use crate::TermsChange;

/// Three plans to start from, by slug: `free`, `pro` and `enterprise`.
pub fn starter_plans() -> Vec<(String, ProductChange)> {
    let strings = |items: &[&str]| items.iter().map(ToString::to_string).collect::<Vec<_>>();
    let starter = |name: &str, price: u32, max_seats, features: &[&str], highlights: &[&str]| {
        let slug = name.to_ascii_lowercase();
        let plan = Price {
            amount: price.to_string(),
            stripe_price_id: (price > 0).then(|| format!("price_{slug}_monthly")),
            max_seats,
            highlights: strings(highlights),
            ..Price::default()
        };
        let terms = TermsChange {
            seat_limit: Some(max_seats),
            grace_days: Some(7),
            features: Some(strings(features)),
            ..TermsChange::default()
        };
        let name = Some(name.to_owned());
        (
            slug,
            ProductChange {
                name,
                terms,
                prices: Some(PricesChange::All(vec![plan])),
                ..ProductChange::default()
            },
        )
    };
    let pro = ["marketplace", "analytics", "priority_support"];
    let enterprise = [pro, ["sso", "custom_integrations", "dedicated_support"]].concat();
    vec![
        starter("Free", 0, Some(1), &[], &["1 seat", "5 projects", "Community support"]),
        starter(
            "Pro",
            29,
            Some(10),
            &pro,
            &["10 seats", "Unlimited projects", "Priority support", "API access"],
        ),
        starter(
            "Enterprise",
            99,
            None,
            &enterprise,
            &["Unlimited seats", "Dedicated support", "SLA", "Custom integrations"],
        ),
    ]
}
