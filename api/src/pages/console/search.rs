//! The console's search, by key, address, site or order, or by part of an address or a name.

use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use ledger_app::Pagination;
use ledger_app::billing::PurchaseView;
use ledger_app::licensing::{ActivationView, LicenseFilter, LicenseView, TextMatches};
use ledger_domain::{BrandId, Email, Instance, KeyId, KeyText, LicenseId, Refusal};

use super::ConsoleSession;
use crate::App;
use crate::error::Result;
use crate::pages::display::{
    Badge, FormatDate, LicenseDisplay, PurchaseDisplay, TermsDisplay, customer_page,
};
use crate::pages::notice::Notice;
use crate::pages::{link, redirect};

const NEWEST_SHOWN: u32 = 15;
const FOUND_MAX: u32 = 100;

pub fn routes() -> Router<App> {
    Router::new().route("/console", get(search))
}

#[derive(Template)]
#[template(path = "console/search.html")]
struct SearchPage<'session> {
    query: &'session str,
    has_searched: bool,
    session: &'session ConsoleSession,
    /// The address that was searched for, if this brand holds anything on it.
    customer: Option<String>,
    purchase: Option<PurchaseView>,
    of_order: Vec<LicenseView>,
    partial: TextMatches,
    brand: BrandId,
    licenses: Vec<LicenseView>,
    more: Option<String>,
    /// Their organizations have more licenses than are shown.
    has_more_shared: bool,
    sites: Vec<(ActivationView, LicenseView)>,
}

impl SearchPage<'_> {
    fn is_truncated(&self) -> bool {
        self.sites.len() == FOUND_MAX as usize
    }

    fn is_empty(&self) -> bool {
        let counts = [
            self.licenses.len(),
            self.sites.len(),
            self.of_order.len(),
            self.partial.addresses.len(),
            self.partial.licenses.len(),
        ];
        counts == [0; 5] && self.customer.is_none() && self.purchase.is_none()
    }

    fn all_of_order(&self) -> String {
        link("/console/licenses", &[("order_ref", self.query)])
    }

    fn site_page(&self, activation: &ActivationView, view: &LicenseView) -> String {
        link(&view.key_page(), &[("site", &activation.instance_identifier)])
    }
}

async fn search(session: ConsoleSession) -> Result<Response> {
    let (app, reader, query) = (&session.app, &session.reader, session.input.text("q"));
    let mut found = SearchPage {
        query,
        has_searched: !query.is_empty() && !session.is_cross_site,
        session: &session,
        customer: None,
        purchase: None,
        of_order: Vec::new(),
        partial: TextMatches::default(),
        brand: reader.brand().id,
        licenses: Vec::new(),
        more: None,
        has_more_shared: false,
        sites: Vec::new(),
    };
    if !found.has_searched {
        found.licenses = app.license_queries.newest(reader, NEWEST_SHOWN).await?;
        return session.page("Support desk", &found);
    }
    if let Some(key) = find_key_id(&session, query).await? {
        return Ok(redirect(&format!("/console/keys/{key}")));
    }
    if let Ok(text) = KeyText::parse(query)
        && let Some(key) = app.license_queries.replaced_key(reader, &text).await?
    {
        let notice = Notice::plain(
            "The key that you searched for was replaced, and no longer works. This is what became of it.",
        );
        return notice.warning().on(&format!("/console/keys/{key}"));
    }
    if let Ok(email) = Email::parse(bare_address(query)) {
        find_customer(&session, email, &mut found).await?;
    }
    if let Ok(site) = Instance::parse(query) {
        found.sites = app.license_queries.search_site(reader, &site, FOUND_MAX).await?;
    }
    let filter = LicenseFilter { order_ref: Some(query.to_owned()), ..LicenseFilter::default() };
    found.of_order =
        app.license_queries.list(reader, &filter, Pagination::new(Some(FOUND_MAX), None)?).await?.page.items;
    found.purchase = match app.purchase_queries.get(reader, query).await {
        Err(ledger_store::Error::Refused(Refusal::PurchaseNotFound)) => None,
        purchase => Some(purchase?),
    };
    // It reads every address of the brand, so it is spared once a customer or an order is found.
    if found.customer.is_none() && found.purchase.is_none() && found.of_order.is_empty() {
        found.partial = app.email_search.search_text(reader, query, FOUND_MAX).await?;
    }
    session.page("Search", &found)
}

async fn find_customer(session: &ConsoleSession, email: Email, found: &mut SearchPage<'_>) -> Result<()> {
    let (app, reader, page) = (&session.app, &session.reader, session.input.pagination(FOUND_MAX)?);
    let own = app.email_search.search(reader, &email, page).await?;
    found.more = own.next_cursor.map(|cursor| link("/console", &[("q", found.query), ("cursor", &cursor)]));
    found.licenses = own.items;
    let person = app.people.find(reader, email.clone(), 1).await?;
    found.customer = person.is_known().then(|| email.as_str().to_owned());
    let member = app.organizations.customer(found.brand, email, session.request_context).await?;
    if member.memberships().iter().next().is_some() && !session.input.is_set("cursor") {
        let mut shared = app.customer_licenses.all(&member, page).await?;
        found.has_more_shared = shared.next_cursor.is_some();
        shared.items.retain(|view| found.licenses.iter().all(|own| own.license.id != view.license.id));
        found.licenses.extend(shared.items);
    }
    Ok(())
}

/// Extracts the address from what mail programs copy: `mailto:a@example.com`, or `Name <a@example.com>`.
fn bare_address(pasted: &str) -> &str {
    let bracketed = pasted.strip_suffix('>').and_then(|rest| rest.rsplit_once('<'));
    bracketed.map_or(pasted, |(_, address)| address).trim_start_matches("mailto:")
}

/// Finds a key by its text, its id, or the id of one of its licenses.
async fn find_key_id(session: &ConsoleSession, query: &str) -> Result<Option<KeyId>> {
    if let Ok(id) = query.parse().map(KeyId)
        && session.app.history.has_key(&session.reader, id).await?
    {
        return Ok(Some(id));
    }
    if let Ok(id) = query.parse().map(LicenseId) {
        match session.app.license_queries.get(&session.reader, id, Pagination::new(Some(1), None)?).await {
            Err(ledger_store::Error::Refused(Refusal::LicenseNotFound)) => {}
            found => return Ok(Some(found?.0.license.license_key_id)),
        }
    }
    let Ok(text) = KeyText::parse(query) else { return Ok(None) };
    Ok(session.app.keys.id_of(&session.reader, &text).await?)
}
