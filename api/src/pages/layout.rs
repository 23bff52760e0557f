//! The layout that every page shares: title, navigation and notice.

use askama::Template;
use axum::response::{Html, IntoResponse, Response};
use ledger_domain::brand::Brand;

use super::notice::Notice;
use crate::error::{ApiError, Result};

#[derive(Clone)]
pub struct Layout {
    pub home: &'static str,
    pub name: String,
    /// The slug of the brand that someone is signed in to.
    pub brand: String,
    /// Who is signed in.
    pub user: Option<String>,
    pub tabs: Vec<Tab>,
    pub csrf: String,
    pub notice: Option<Notice>,
    /// They work at several brands.
    pub can_switch: bool,
}

#[derive(Clone)]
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
        Self {
            home,
            name,
            brand: String::new(),
            user: None,
            tabs: Vec::new(),
            csrf: String::new(),
            notice: None,
            can_switch: false,
        }
    }

    /// Shows the signed-in user and the tabs. The current tab is the one whose path is the longest prefix of `path`.
    pub fn set_user(
        &mut self,
        brand: &Brand,
        user: String,
        tabs: &[(&'static str, &'static str)],
        path: &str,
    ) {
        let current =
            tabs.iter().map(|tab| tab.1).filter(|tab| path.starts_with(tab)).max_by_key(|tab| tab.len());
        self.tabs = tabs
            .iter()
            .map(|&(label, path)| Tab { label, path, is_current: Some(path) == current })
            .collect();
        (self.name, self.brand, self.user) = (brand.name.clone(), brand.slug.clone(), Some(user));
    }

    pub fn render(&self, title: &str, body: &impl Template) -> Result<Response> {
        let page = body.render().and_then(|body| LayoutTemplate { layout: self, title, body }.render());
        Ok(Html(page.map_err(ApiError::internal)?).into_response())
    }
}
