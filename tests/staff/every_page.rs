//! Every page that a link leads to: who may use it, and how it fares in a browser.

use std::collections::{BTreeMap, BTreeSet};

use super::office::{Office, pattern};
use crate::harness::{Browser, Device, Visitor};

const BULK_CONFIRMATION: &str = "/console/licenses/bulk/confirm?action=renew&count=7&unit=days";
const SUPPORT_FORMS: [&str; 21] = [
    "/console/codes/redeem",
    "/console/customer/organizations/*/leave",
    "/console/keys/*/correct",
    "/console/keys/*/notes/*/remove",
    "/console/keys/*/notes/new",
    "/console/keys/*/rotate",
    "/console/keys/*/send",
    "/console/keys/*/transfer",
    "/console/licenses/*/cancel",
    "/console/licenses/*/dates",
    "/console/licenses/*/free/*",
    "/console/licenses/*/order",
    "/console/licenses/*/override/refund",
    "/console/licenses/*/plan",
    "/console/licenses/*/renew",
    "/console/licenses/*/resume",
    "/console/licenses/*/seats",
    "/console/licenses/*/suspend",
    "/console/offline",
    "/console/provision",
    "/console/audit/verification",
];
/// A verification changes nothing in the ledger.
const AUDITOR_FORMS: [&str; 1] = ["/console/audit/verification"];

/// Where the forms in these pages post to, by pattern.
fn forms(pages: &[(String, String)]) -> BTreeMap<String, String> {
    let actions = pages.iter().flat_map(|(_, page)| page.split(r#"method="post" action=""#).skip(1));
    let actions = actions.map(|rest| rest.split('"').next().unwrap().replace("&#38;", "&"));
    actions.filter(|action| action != "/console/sign-out").map(|action| (pattern(&action), action)).collect()
}

/// A form that is not listed here is for admins alone.
#[tokio::test]
async fn each_role_is_offered_its_own_forms_and_refused_every_other() {
    let office = Office::open().await;
    let all = forms(&office.pages_of(&office.admin, &[BULK_CONFIRMATION]).await);
    assert!(all.len() >= 44, "{all:#?}");

    for (role, allowed) in [("support", &SUPPORT_FORMS[..]), ("auditor", &AUDITOR_FORMS)] {
        let visitor = office.shop.hire(role).await;
        let pages = office.pages_of(&visitor, &[]).await;
        assert_eq!(
            BTreeSet::from_iter(forms(&pages).keys().map(String::as_str)),
            allowed.iter().copied().collect()
        );
        assert_eq!(pages.iter().any(|(_, page)| page.contains(&office.license.key)), role == "support");

        let events = office.shop.db().event_count().await;
        for (_, action) in all.iter().filter(|(form, _)| !allowed.contains(&form.as_str())) {
            let sent = visitor.press("/console", action, &[("reason", "Because")]).await;
            assert!(
                sent.status == 403 && sent.text.contains("Not allowed") && sent.text.contains("<nav"),
                "{role}: {sent}"
            );
            assert!([403, 405].contains(&visitor.status(action).await), "{role} can open {action}");
        }
        assert_eq!(office.shop.db().event_count().await, events);
    }
}

#[tokio::test]
async fn every_list_is_a_csv_file_in_which_text_stays_text() {
    let office = Office::open().await;
    office.shop.brand.provision(serde_json::json!({"order_ref": "=1+1"})).await;
    let auditor = office.shop.hire("auditor").await;
    let pages = office.pages_of(&auditor, &[]).await;
    let links = pages.iter().flat_map(|(_, page)| page.split(r#"="/console/csv/"#).skip(1));
    let links = BTreeSet::from_iter(links.map(|rest| rest.split('"').next().unwrap().replace("&#38;", "&")));

    let mut with_rows = BTreeSet::new();
    for link in &links {
        let file = auditor.page(&format!("/console/csv/{link}")).await;
        assert!(!file.contains(&office.license.key) && !file.contains(",=1+1"), "{file}");
        with_rows.extend((file.lines().count() > 1).then(|| link.split('?').next()));
    }
    assert_eq!(with_rows.len(), 13, "{with_rows:?}");
    assert!(office.admin.page("/console/csv/licenses").await.contains(&office.license.key));
}

async fn assert_every_page_is_usable(device: Device) {
    let office = Office::open().await;
    let customer = Visitor::of_portal(&office.shop, "acme", &office.email).await;
    let pages =
        [office.pages_of(&office.admin, &[BULK_CONFIRMATION]).await, customer.crawl(&["/portal"]).await]
            .concat();
    // Of the pages of one kind, the longest has the most to go wrong.
    let mut longest = BTreeMap::<String, (usize, &str)>::new();
    for (path, page) in &pages {
        let known = longest.entry(pattern(path)).or_default();
        *known = (*known).max((page.len(), path));
    }
    let (browser, mut flaws) = (Browser::open_on(device, &office.shop.node).await, Vec::new());
    for path in ["/console/sign-in", "/portal/sign-in"] {
        browser.visit(path).await;
        flaws.extend(browser.flaws().await);
    }
    browser.adopt(&office.admin).await;
    browser.adopt(&customer).await;

    for path in longest.values().map(|(_, path)| *path).chain(["/console/nowhere"]) {
        browser.visit(path).await;
        browser.assert_shows("Sign out").await;
        flaws.extend(browser.flaws().await);
    }
    assert!(flaws.is_empty(), "{flaws:#?}");
    browser.assert_policy_was_kept().await;
}

#[tokio::test]
async fn every_page_fits_a_phone_and_has_no_serious_violation() {
    assert_every_page_is_usable(Device::Phone).await;
}

#[tokio::test]
#[ignore = "the phone has the same markup; this gives the screenshots of a desktop"]
async fn every_page_fits_a_desktop_and_has_no_serious_violation() {
    assert_every_page_is_usable(Device::Desktop).await;
}
