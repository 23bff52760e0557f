//! The webhook endpoints that lead to a brand, their events, and their payload style.

use serde_json::Value;

use super::{Finding, Verdict, unchecked};
use crate::stripe::client::Client;
use crate::stripe::parse::{EVENT_TYPES, THIN_PREFIX};

const SUBJECT: &str = "Endpoint";
const PATH: &str = "/api/v1/subscriptions/webhook";

struct Endpoint {
    url: String,
    is_enabled: bool,
    is_thin: bool,
    events: Vec<String>,
}

impl Endpoint {
    fn of(object: &Value, url: &Value) -> Option<Self> {
        let events = object["enabled_events"].as_array()?.iter().filter_map(Value::as_str);
        Some(Self {
            url: url.as_str()?.to_owned(),
            is_enabled: object["status"] == "enabled",
            is_thin: object["event_payload"] == "thin",
            events: events.map(|kind| kind.trim_start_matches(THIN_PREFIX).to_owned()).collect(),
        })
    }

    fn sends(&self, kind: &str) -> bool {
        self.events.iter().any(|sent| sent == kind || sent == "*")
    }
}

pub(super) async fn check(
    client: &Client,
    brand_slug: &str,
    is_default: bool,
    public_url: Option<&str>,
) -> Vec<Finding> {
    let (mut findings, mut endpoints) = (Vec::new(), Vec::new());
    match client.get("/webhook_endpoints", &[("limit", "100")]).await {
        Ok(list) => endpoints.extend(listed(&list).filter_map(|object| Endpoint::of(object, &object["url"]))),
        Err(failure) => return vec![unchecked(SUBJECT, "Webhook Endpoints", failure)],
    }
    // Only the second version of the API lists those that send thin events.
    match client.get("/v2/core/event_destinations", &[("include[0]", "webhook_endpoint.url")]).await {
        Ok(list) => {
            let all =
                listed(&list).filter_map(|object| Endpoint::of(object, &object["webhook_endpoint"]["url"]));
            endpoints.extend(all.filter(|endpoint| endpoint.is_thin));
        }
        Err(failure) => findings.push(unchecked("Thin endpoints", "Event Destinations", failure)),
    }

    let own_path = format!("{PATH}/{brand_slug}");
    let wanted = format!(
        "{}{}/",
        public_url.unwrap_or("https://YOUR-HOST"),
        if is_default { PATH } else { &own_path }
    );
    let base_of = |endpoint: &Endpoint| {
        let url = endpoint.url.split('?').next().unwrap_or_default().trim_end_matches('/');
        url.strip_suffix(&own_path).or(url.strip_suffix(PATH).filter(|_| is_default)).map(str::to_owned)
    };
    endpoints.retain(|endpoint| base_of(endpoint).is_some());
    // Another installation may share the account, and a proxy may give this one a second name.
    if let Some(own) = public_url.filter(|_| !endpoints.is_empty()) {
        let is_here = |endpoint: &Endpoint| base_of(endpoint).as_deref() == Some(own);
        if endpoints.iter().any(is_here) {
            endpoints.retain(is_here);
        } else {
            findings.push(Verdict::Warning.on(
                SUBJECT,
                format!("None is at {own}. Unless one below leads here too, add one for {wanted}"),
            ));
        }
    }
    let enabled = Vec::from_iter(endpoints.iter().filter(|endpoint| endpoint.is_enabled));
    if enabled.is_empty() {
        findings.push(Verdict::Problem.on(
            SUBJECT,
            match endpoints.first() {
                Some(Endpoint { url, .. }) => format!("{url} is disabled. Enable it at Stripe"),
                None => format!("None leads here. Add one for {wanted}"),
            },
        ));
        return findings;
    }
    findings.extend(enabled.iter().map(|Endpoint { url, is_thin, .. }| match is_thin {
        false => Verdict::Ok.on(SUBJECT, format!("{url} is enabled, and sends snapshot events")),
        true => Verdict::Warning.on(
            SUBJECT,
            format!("{url} sends thin events, which each cost a read. Snapshot events cost none"),
        ),
    }));
    let missing = Vec::from_iter(
        EVENT_TYPES.into_iter().filter(|kind| !enabled.iter().any(|endpoint| endpoint.sends(kind))),
    );
    findings.push(match missing.as_slice() {
        [] => Verdict::Ok.on("Events", "All that are needed are sent"),
        _ => Verdict::Problem.on("Events", format!("Add these to the endpoint: {}", missing.join(", "))),
    });
    findings
}

fn listed(list: &Value) -> impl Iterator<Item = &Value> {
    list["data"].as_array().into_iter().flatten()
}
