use std::collections::BTreeSet;

use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use ledger_app::catalog::BundleView;
use ledger_app::{Page, Pagination};
use ledger_domain::brand::{ExternalIds, Offline, PoliciesChange, Product, ProductChange};
use ledger_domain::{Country, Refusal, Terms, TermsChange, check_days, check_seats, text};

use super::ConsoleSession;
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::Segment;
use crate::pages::display::{FormatNumber, PriceDisplay};
use crate::pages::form::{Control, Field, Form};
use crate::pages::form_route;
use crate::pages::input::{Input, any_text, whole_number};
use crate::pages::notice::Notice;

const SHOWN: u32 = 100;
const BUNDLES_SHOWN: u32 = 100;
const LIST: &str = "/console/products";
/// The fields of the terms that existing licenses can be given.
const TERMS: [(&str, &str); 5] = [
    ("default_seat_limit", "Seats"),
    ("grace_days", "Days of grace"),
    ("tier", "Tier"),
    ("features", "Features"),
    ("allowed_versions", "Allowed versions"),
];

pub fn routes() -> Router<App> {
    Router::new()
        .route("/console/products", get(list))
        .route("/console/products/new", form_route(add))
        .route("/console/products/{slug}/edit", form_route(edit))
}

#[derive(Template)]
#[template(path = "console/products.html")]
struct ProductsPage {
    page: Page<Product>,
    bundles: Page<BundleView>,
    can_manage: bool,
}

async fn list(session: ConsoleSession) -> Result<Response> {
    let page = session.reader.products(session.input.pagination(SHOWN)?);
    let bundles =
        session.reader.bundles(Pagination::new(Some(BUNDLES_SHOWN), Some(session.input.text("bundles")))?)?;
    session.page("Products", &ProductsPage { page, bundles, can_manage: session.can_manage() })
}

async fn add(session: ConsoleSession) -> Result<Response> {
    let (manager, mut form) = (session.manager()?, form(None));
    let slug = Field::new("slug", "Slug", Control::Text)
        .required()
        .check(text::check_slug)
        .error_codes(&["PRODUCT_ALREADY_EXISTS"]);
    form.fields.insert(1, slug.hint("How programs name it, such as seo-pro. It never changes."));
    let add = async {
        let settings = settings(&session.input)?;
        session
            .app
            .catalog
            .add_product(&manager, session.input.required("slug", any_text)?, settings)
            .await?;
        Notice::of_change("The product was added.").on(LIST)
    };
    session.handle_form(form, add).await
}

async fn edit(session: ConsoleSession, Segment(slug): Segment) -> Result<Response> {
    let manager = session.manager()?;
    let product = manager.brand().product(&slug)?;
    let mut form = form(Some(product));
    let apply = Field::new("apply_to_existing", "Give them the terms that I changed", Control::Check);
    let hint = "Otherwise they keep their seats, grace, tier, features and versions. No expiry moves.";
    form.fields.push(apply.section("Existing licenses").hint(hint));
    form.fields.push(
        Field::new(
            "apply_terms",
            "Also give them these, which I saved earlier",
            Control::Checks(TERMS.map(|(name, label)| (name.to_owned(), label.to_owned())).into()),
        )
        .hint("This overwrites what was set on single licenses."),
    );
    let change = async {
        let input = &session.input;
        if input.has("tier") && !input.is_set("tier") {
            return Err(ApiError::invalid("tier", "must not be empty"));
        }
        let change = settings(input)?;
        let for_existing = terms_for_existing(input, change.terms.clone(), &product.terms);
        let is_applied = for_existing != TermsChange::default();
        if input.is_set("apply_to_existing") && !is_applied {
            return Err(ApiError::invalid(
                "apply_to_existing",
                "you changed no term. Tick those below that they should get",
            ));
        }
        let (saved, count) =
            session.app.catalog.change_product(&manager, slug.clone(), change, for_existing).await?;
        let existing = match is_applied {
            true => format!(" That changed {}.", count.with_noun("existing license")),
            false if saved.terms != product.terms => " Existing licenses keep their terms.".to_owned(),
            false => String::new(),
        };
        Notice::of_change(format!("Saved.{existing}")).on(LIST)
    };
    session.handle_form(form, change).await
}

fn form(product: Option<&Product>) -> Form {
    use Control::{Check, Lines, Number, Text};
    let terms = product.map(|product| &product.terms);
    let offline = product.map_or(Offline::default(), |product| product.offline);
    let requires = product.map(|product| product.requires).unwrap_or_default();
    let policies = product.map(|product| product.policies.clone()).unwrap_or_default();
    let ids = product.map(|product| product.external_ids).unwrap_or_default();
    let [duration, unit] =
        Field::new("duration", "Duration", Number).hint("Leave it empty for lifetime.").period(
            product.and_then(|product| product.duration),
            &["duration_days", "duration_months", "duration_years"],
        );
    let fields = vec![
        Field::new("name", "Name", Text).required().check(text::check_name).value_if(product.map(|product| &product.name)),
        Field::new("edition_of", "Edition of", Text).value_if(product.and_then(|product| product.edition_of.as_ref()).map(|base| &base.slug)).hint("The slug of the product that this is another tier of. Software that names that one accepts its licenses."),
        Field::new("default_seat_limit", "Seats", Number).check(|seats| check_seats(whole_number(seats)?))
            .section("Terms of new licenses")
            .value_if(terms.and_then(|terms| terms.seat_limit))
            .hint("Leave it empty for unlimited."),
        duration,
        unit,
        Field::new("updates_days", "Days of updates", Number).check(some_days).value_if(product.and_then(|product| product.updates_days)).hint("After that, a license stays valid and gets no newer release. Leave it empty for no end."),
        Field::new("grace_days", "Days of grace", Number).check(|days| check_days(whole_number(days)?, 0)).value_if(terms.map(|terms| terms.grace_days)),
        Field::new("tier", "Tier", Text).check(text::check_name).value_if(terms.map(|terms| &terms.tier)),
        Field::new("features", "Features", Lines)
            .value_if(terms.map(|terms| terms.features.join("\n")))
            .hint("One on each line."),
        Field::new("allowed_versions", "Allowed versions", Lines)
            .value_if(terms.map(|terms| terms.allowed_versions.join("\n")))
            .hint("One requirement on each line, such as >=1.2, <2. None allows all."),
        Field::new("require_api_key", "Installed products must send an API key", Check)
            .section("Rules for all its licenses")
            .checked(requires.api_key),
        Field::new("require_member", "Only signed-in members may activate", Check).checked(requires.member),
        Field::new("confirm_deactivation", "Installed products need a mailed code to free a seat", Check).checked(policies.confirm_deactivation),
        Field::new("free_staging_sites", "Free staging sites", Number).value(policies.free_staging_sites).hint("So many local or staging sites of a license take no seat."),
        Field::new("lease_seconds", "Lease of a floating seat, in seconds", Number).value_if(policies.lease_seconds).hint("A seat lapses this long after its last heartbeat. Leave it empty for seats that stay."),
        Field::new("allowed_countries", "Allowed countries", Text).check(|codes| countries(codes).map(drop))
            .value(Vec::from_iter(policies.allowed_countries.iter().map(Country::to_string)).join(", "))
            .hint("Codes such as DE, FR. Leave it empty for all. It needs a trusted proxy that names the country."),
        Field::new("offline_days", "Days that a device may work offline", Number).value(offline.days).hint("How long its token lasts, but never past the license's end or its lease. Leave it empty for the default."),
        Field::new("offline_activation_days", "Days for a machine with no network", Number).check(|days| check_days(whole_number(days)?, 0)).value_if(product.and_then(|product| product.offline_activation_days)).hint("How long the answer to its request file lasts; 0 refuses such files. If it is empty, the days above apply, and floating seats refuse them."),
        Field::new("no_license_files", "Offer no license files", Check).checked(!offline.license_files).hint("A file takes no seat. Floating seats never have one."),
        Field::new("trial_days", "Days of trial", Number).check(some_days).section("Selling").value_if(product.and_then(|product| product.trial_days)).hint("An installed product can then start a trial, without a card. Leave it empty for none."),
        Field::seats("seats_per_unit", "Seats for each unit bought", product.and_then(|product| product.seats_per_unit)).hint("A number or \"unlimited\", for the prices that do not say. If it is empty, a subscription is billed by the seat."),
        Field::new("archived", "Archived", Check).checked(product.is_some_and(|product| product.is_archived)).hint("It can no longer be provisioned, tried or bought. Its licenses, renewals and updates go on."),
        Field::new("external_ids.edd_item_id", "Easy Digital Downloads: item id", Number).section("Its ids in other systems").value_if(ids.edd_item_id),
        Field::new("external_ids.edd_price_id", "Easy Digital Downloads: price id", Number).value_if(ids.edd_price_id).hint("Which of the download's variable prices this edition is."),
        Field::new("lemon_squeezy_store_id", "Lemon Squeezy: store id", Number).value_if(ids.lemon_squeezy_store_id),
        Field::new("lemon_squeezy_product_id", "Lemon Squeezy: product id", Number).value_if(ids.lemon_squeezy_product_id),
        Field::new("lemon_squeezy_variant_id", "Lemon Squeezy: variant id", Number).value_if(ids.lemon_squeezy_variant_id),
        Field::new("woocommerce_product_id", "WooCommerce: product id", Number).value_if(ids.woocommerce_product_id),
    ];
    Form {
        title: product.map_or("Add a product".to_owned(), |product| format!("Edit {}", product.name)),
        fields,
        submit: "Save",
        back: Some("/console/products".to_owned()),
        ..Form::default()
    }
}

fn settings(input: &Input) -> Result<ProductChange, Refusal> {
    let lease_seconds = input.number("lease_seconds")?;
    Ok(ProductChange {
        name: Some(input.required("name", any_text)?),
        terms: TermsChange {
            seat_limit: Some(input.number("default_seat_limit")?),
            grace_days: Some(input.number("grace_days")?.unwrap_or(0)),
            tier: input.optional_text("tier"),
            features: Some(input.lines("features")),
            allowed_versions: Some(input.lines("allowed_versions")),
        },
        edition_of: Some(input.optional_text("edition_of")),
        duration: Some(input.period("duration")?),
        updates_days: Some(input.number("updates_days")?),
        trial_days: Some(input.number("trial_days")?),
        require_api_key: Some(input.is_set("require_api_key")),
        require_member: Some(input.is_set("require_member")),
        policies: PoliciesChange {
            free_staging_sites: Some(input.number("free_staging_sites")?.unwrap_or(0)),
            lease_seconds: Some(lease_seconds),
            allowed_countries: Some(input.optional("allowed_countries", countries)?.unwrap_or_default()),
            confirm_deactivation: Some(input.is_set("confirm_deactivation")),
        },
        external_ids: Some(ExternalIds {
            edd_item_id: input.number("external_ids.edd_item_id")?,
            edd_price_id: input.number("external_ids.edd_price_id")?,
            lemon_squeezy_store_id: input.number("lemon_squeezy_store_id")?,
            lemon_squeezy_product_id: input.number("lemon_squeezy_product_id")?,
            lemon_squeezy_variant_id: input.number("lemon_squeezy_variant_id")?,
            woocommerce_product_id: input.number("woocommerce_product_id")?,
        }),
        offline_days: Some(input.number("offline_days")?.unwrap_or(Offline::default().days)),
        offline_activation_days: Some(input.number("offline_activation_days")?),
        // An empty box does not ask for files, so it cannot contradict floating seats.
        license_files: Some(!input.is_set("no_license_files"))
            .filter(|has_files| !has_files || lease_seconds.is_none()),
        prices: None,
        seats_per_unit: Some(input.seats("seats_per_unit")?),
        is_archived: Some(input.is_set("archived")),
    })
}

fn some_days(days: &str) -> Result<(), String> {
    check_days(whole_number(days)?, 1)
}

fn countries(codes: &str) -> Result<BTreeSet<Country>, String> {
    codes.split([',', ';', ' ']).filter(|code| !code.is_empty()).map(Country::parse).collect()
}

/// The form sends every term. Only those that were asked for go to existing licenses, where they overwrite what was set
/// on each.
fn terms_for_existing(input: &Input, new: TermsChange, old: &Terms) -> TermsChange {
    let (ticked, takes_changed) = (input.all("apply_terms"), input.is_set("apply_to_existing"));
    let is_wanted =
        |name: &str, differs: bool| takes_changed && differs || ticked.iter().any(|ticked| ticked == name);
    TermsChange {
        seat_limit: new.seat_limit.filter(|new| is_wanted("default_seat_limit", *new != old.seat_limit)),
        grace_days: new.grace_days.filter(|new| is_wanted("grace_days", *new != old.grace_days)),
        tier: new.tier.filter(|new| is_wanted("tier", *new != old.tier)),
        features: new.features.filter(|new| is_wanted("features", *new != old.features)),
        allowed_versions: new
            .allowed_versions
            .filter(|new| is_wanted("allowed_versions", *new != old.allowed_versions)),
    }
}
