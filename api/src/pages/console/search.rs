//! The one search box.

use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use ledger::{ActivationView, LicenseView, PageRequest};
use ledger_domain::{BrandId, Email, Instance, KeyId, KeyText, LicenseId};

use super::Desk;
use crate::App;
use crate::error::Result;
use crate::pages::words::{Badge, Dates, Listed, Terms};
use crate::pages::{go_to, link};

const NEWEST_SHOWN: u32 = 15;
const FOUND_MAX: u32 = 100;

pub fn routes() -> Router<App> {
    Router::new().route("/console", get(search))
}

#[derive(Template)]
#[template(path = "console/search.html")]
struct Found<'desk> {
    wanted: &'desk str,
    has_searched: bool,
    may_act: bool,
    brand: BrandId,
    licenses: Vec<LicenseView>,
    more: Option<String>,
    sites: Vec<(ActivationView, LicenseView)>,
}

impl Found<'_> {
    fn is_cut_short(&self) -> bool {
        self.sites.len() == FOUND_MAX as usize
    }

    fn site_page(&self, activation: &ActivationView, view: &LicenseView) -> String {
        link(&view.key_page(), &[("site", &activation.instance_identifier)])
    }
}

async fn search(desk: Desk) -> Result<Response> {
    let (ledger, reader, wanted) = (&desk.app.ledger, &desk.reader, desk.input.text("q"));
    let mut found = Found {
        wanted,
        has_searched: !wanted.is_empty() && !desk.is_from_elsewhere,
        may_act: desk.may_act(),
        brand: reader.brand().id,
        licenses: Vec::new(),
        more: None,
        sites: Vec::new(),
    };
    if !found.has_searched {
        found.licenses = ledger.newest_licenses(reader, NEWEST_SHOWN).await?;
        return desk.page("Support desk", &found);
    }
    if let Some(key) = key_meant(&desk, wanted).await? {
        return Ok(go_to(&format!("/console/keys/{key}")));
    }
    if let Ok(email) = Email::parse(bare_address(wanted)) {
        let page = ledger.search(reader, &email, desk.input.page(FOUND_MAX)?).await?;
        found.more = page.next_cursor.map(|cursor| link("/console", &[("q", wanted), ("cursor", &cursor)]));
        found.licenses = page.items;
        let member = ledger.customer(found.brand, email, desk.origin).await?;
        if !member.memberships().is_empty() && !desk.input.is_set("cursor") {
            let mut shared = ledger.licenses_within_reach(&member, desk.input.page(FOUND_MAX)?).await?.items;
            shared.retain(|view| found.licenses.iter().all(|own| own.license.id != view.license.id));
            found.licenses.extend(shared);
        }
    }
    if let Ok(site) = Instance::parse(wanted) {
        found.sites = ledger.search_site(reader, &site, FOUND_MAX).await?;
    }
    desk.page("Search", &found)
}

/// As mail programs copy one: `mailto:a@example.com`, or `Name <a@example.com>`.
fn bare_address(pasted: &str) -> &str {
    let bracketed = pasted.strip_suffix('>').and_then(|rest| rest.rsplit_once('<'));
    bracketed.map_or(pasted, |(_, address)| address).trim_start_matches("mailto:")
}

/// By its text, its id, or the id of one of its licenses.
async fn key_meant(desk: &Desk, wanted: &str) -> Result<Option<KeyId>> {
    if let Ok(id) = wanted.parse().map(KeyId)
        && desk.app.ledger.has_key(&desk.reader, id).await?
    {
        return Ok(Some(id));
    }
    if let Ok(id) = wanted.parse().map(LicenseId) {
        match desk.app.ledger.license(&desk.reader, id, PageRequest::new(Some(1), None)?).await {
            Err(ledger::Error::Refused(_)) => {}
            found => return Ok(Some(found?.0.license.license_key_id)),
        }
    }
    let Ok(text) = KeyText::parse(wanted) else { return Ok(None) };
    Ok(desk.app.ledger.key_id(&desk.reader, &text).await?)
}
