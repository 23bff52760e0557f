//! What surrounds every page.

use askama::Template;
use axum::response::{Html, IntoResponse, Response};

use crate::error::{ApiError, Result};

/// A redirect names one of these, so a link cannot put words of its own on a page.
const NOTICES: &[(&str, &str)] = &[
    ("cancelled", "The license is cancelled."),
    ("erased", "The customer was erased."),
    ("freed", "The seat is free."),
    ("paid", "Thank you. The license appears here once the payment is confirmed, usually within seconds."),
    ("provisioned", "The license was provisioned."),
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
    ("suspended", "The license is suspended."),
];

pub struct Frame {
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
#[template(path = "frame.html")]
struct Framed<'page> {
    frame: &'page Frame,
    title: &'page str,
    /// Escaped by its own template.
    body: String,
}

impl Frame {
    pub fn bare(home: &'static str) -> Self {
        let name = "license-ledger".to_owned();
        Self { home, name, user: None, tabs: Vec::new(), csrf: String::new(), notice: None }
    }

    pub fn with_notice(self, name: &str) -> Self {
        Self { notice: NOTICES.iter().find(|notice| notice.0 == name).map(|notice| notice.1), ..self }
    }

    /// The current tab is the one that shares most of `path`.
    pub fn sign_in(&mut self, brand: &str, user: String, tabs: &[(&'static str, &'static str)], path: &str) {
        let current =
            tabs.iter().map(|tab| tab.1).filter(|tab| path.starts_with(tab)).max_by_key(|tab| tab.len());
        self.tabs = tabs
            .iter()
            .map(|&(label, path)| Tab { label, path, is_current: Some(path) == current })
            .collect();
        (self.name, self.user) = (brand.to_owned(), Some(user));
    }

    pub fn around(&self, title: &str, body: &impl Template) -> Result<Response> {
        let page = body.render().and_then(|body| Framed { frame: self, title, body }.render());
        Ok(Html(page.map_err(ApiError::internal)?).into_response())
    }
}
