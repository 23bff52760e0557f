//! The layout that every page shares: title, navigation and notice.

use askama::Template;
use axum::response::{Html, IntoResponse, Response};

use crate::error::{ApiError, Result};

/// A redirect selects a notice by name, so that a crafted link cannot put its own text on a page.
const NOTICES: &[(&str, &str)] = &[
    ("accepted", "You have accepted the invitation."),
    ("batch", "The codes are made. Download them as CSV."),
    ("cancelled", "The license is cancelled."),
    ("dates", "The dates were changed."),
    ("dismissed", "Dismissed."),
    ("erased", "The customer was erased."),
    (
        "erased_but_billed",
        "The customer was erased. Someone else still pays for their license: cancel that subscription at Stripe.",
    ),
    ("event_applied", "The event is applied."),
    ("event_ignored", "The event turned out to change no license."),
    ("event_pending", "The event is queued. If it cannot be applied, it is listed here again."),
    ("event_unapplied", "The event was tried again, and still cannot be applied."),
    ("freed", "The seat is free."),
    ("granted", "The items are no longer withheld."),
    ("overridden", "The hold was overridden."),
    (
        "paid",
        "Thank you. The license appears here once the payment is confirmed, usually within seconds. A bank debit takes a few days.",
    ),
    ("plan_as_requested", "The plan was changed, and the license has the expiry that you chose."),
    (
        "plan_from_product",
        "The plan was changed, and the license has the expiry of a new one: its term starts now.",
    ),
    ("plan_kept", "The plan was changed. The expiry stays as it was."),
    ("provisioned", "The license was provisioned."),
    ("redeemed", "The code was redeemed, and is now a license key."),
    ("renewed", "The license was renewed."),
    ("published", "The release is published."),
    ("removed", "Removed."),
    ("replayed", "The webhook is being tried again."),
    ("rotated", "The old key no longer works. Give the customer the new one."),
    ("transferred", "The licenses were transferred. Give the new owner the new key."),
    ("resumed", "Your hold on the license was lifted."),
    ("revoked", "The API key was revoked, and its sessions have ended."),
    ("saved", "Saved."),
    ("seats", "The number of seats was changed."),
    ("still_held", "That hold was lifted, but the license has another, and still cannot be used."),
    ("suspended", "The license is suspended."),
    ("withdrawn", "The codes that were not redeemed no longer work."),
];

pub struct Layout {
    pub home: &'static str,
    pub name: String,
    /// Who is signed in.
    pub user: Option<String>,
    pub tabs: Vec<Tab>,
    pub csrf: String,
    pub notice: Option<&'static str>,
}

pub struct Tab {
    pub label: &'static str,
    pub path: &'static str,
    pub is_current: bool,
}

#[derive(Template)]
#[template(path = "layout.html")]
struct LayoutTemplate<'page> {
    layout: &'page Layout,
    title: &'page str,
    /// HTML that the page's own template has escaped already.
    body: String,
}

impl Layout {
    pub fn anonymous(home: &'static str) -> Self {
        let name = "license-ledger".to_owned();
        Self { home, name, user: None, tabs: Vec::new(), csrf: String::new(), notice: None }
    }

    pub fn with_notice(self, name: &str) -> Self {
        Self { notice: NOTICES.iter().find(|notice| notice.0 == name).map(|notice| notice.1), ..self }
    }

    /// Shows the signed-in user and the tabs. The current tab is the one whose path is the longest prefix of `path`.
    pub fn set_user(&mut self, brand: &str, user: String, tabs: &[(&'static str, &'static str)], path: &str) {
        let current =
            tabs.iter().map(|tab| tab.1).filter(|tab| path.starts_with(tab)).max_by_key(|tab| tab.len());
        self.tabs = tabs
            .iter()
            .map(|&(label, path)| Tab { label, path, is_current: Some(path) == current })
            .collect();
        (self.name, self.user) = (brand.to_owned(), Some(user));
    }

    pub fn render(&self, title: &str, body: &impl Template) -> Result<Response> {
        let page = body.render().and_then(|body| LayoutTemplate { layout: self, title, body }.render());
        Ok(Html(page.map_err(ApiError::internal)?).into_response())
    }
}
