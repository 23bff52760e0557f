//! Amounts as Stripe counts them: whole numbers of a currency's smallest unit.

/// Every other currency has two decimals.
const NO_DECIMALS: [&str; 15] =
    ["bif", "clp", "djf", "gnf", "jpy", "kmf", "krw", "mga", "pyg", "rwf", "vnd", "vuv", "xaf", "xof", "xpf"];
const THREE_DECIMALS: [&str; 5] = ["bhd", "jod", "kwd", "omr", "tnd"];

pub fn decimals(currency: &str) -> u8 {
    match currency {
        _ if NO_DECIMALS.contains(&currency) => 0,
        _ if THREE_DECIMALS.contains(&currency) => 3,
        _ => 2,
    }
}

/// For showing and comparing. Sums are taken before this.
pub fn in_main_unit(amount: i64, currency: &str) -> f64 {
    amount as f64 / 10_f64.powi(decimals(currency).into())
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_main_unit_depends_on_the_currency() {
        for (currency, amount) in [("usd", -14.5), ("jpy", -1_450.0), ("kwd", -1.45)] {
            assert_eq!(super::in_main_unit(-1_450, currency), amount);
        }
    }
}
