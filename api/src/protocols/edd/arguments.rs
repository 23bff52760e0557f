//! The arguments that all of EDD's actions share, read as PHP reads them.

use ledger_domain::{Instance, KeyText};
use percent_encoding::percent_decode_str;

use crate::protocols::request::{Parameters, ProtocolRequest};

pub(super) struct Arguments {
    pub key: Option<String>,
    pub item_id: Option<u64>,
    pub item_name: Option<String>,
    /// The first of `site_spellings`, until the key is found to hold another.
    pub site: Option<Instance>,
    pub site_spellings: Vec<Vec<Instance>>,
    /// Set if `site` is the license's last unnamed site, since the request's own is not active.
    pub last_unnamed: Option<u32>,
}

impl Arguments {
    pub fn parse(parameters: &Parameters, request: &ProtocolRequest) -> Self {
        // PHP sends `false` as `0`.
        let given = |name| parameters.get(name).filter(|value| *value != "0");
        let item_id = given("item_id").and_then(leading_number).filter(|id| *id > 0);
        // The theme updater's `name` is often not the product's, so it counts only if nothing else names one.
        let item_name = given("item_name").or(given("name").filter(|_| item_id.is_none()));
        let url = given("url").or(request.calling_site.as_deref());
        let site_spellings = url.map(Instance::spellings_at_edd).unwrap_or_default();
        Self {
            key: given("license").map(str::to_owned),
            item_id,
            item_name: item_name.map(decode_again),
            site: site_spellings.iter().flatten().next().cloned(),
            site_spellings,
            last_unnamed: None,
        }
    }

    /// A key with a percent sign or a plus in it may have been encoded once or twice.
    pub fn key_spellings(&self) -> Vec<KeyText> {
        let Some(sent) = &self.key else { return Vec::new() };
        let mut spellings = vec![sent.clone(), decode_again(sent), decode_again(&sent.replace('+', " "))];
        spellings.dedup();
        spellings.iter().filter_map(|text| KeyText::parse(text).ok()).collect()
    }
}

/// EDD decodes its arguments a second time, and many of its clients rely on that.
fn decode_again(value: &str) -> String {
    percent_decode_str(value).decode_utf8_lossy().into_owned()
}

/// PHP reads `68.0` and `68px` as 68.
fn leading_number(text: &str) -> Option<u64> {
    text.trim_start_matches(['+', '-']).split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}
