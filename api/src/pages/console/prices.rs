//! The prices of a product or a bundle.

use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use ledger_app::identity::Manager;
use ledger_domain::brand::{Brand, BundleChange, Price, PricesChange, ProductChange};
use ledger_domain::{Refusal, TermsChange};

use super::ConsoleSession;
use crate::App;
use crate::error::Result;
use crate::extract::{Segment, Segments};
use crate::pages::display::{INTERVALS, PriceDisplay, seat_count};
use crate::pages::form::{Control, Field, Form};
use crate::pages::input::{Input, NO_CHOICE, any_text};
use crate::pages::notice::Notice;
use crate::pages::{form_route, no_such_page};

#[derive(Clone, Copy)]
enum Owner {
    Product,
    Bundle,
}

impl Owner {
    fn page(self, slug: &str) -> String {
        match self {
            Self::Product => format!("/console/products/{slug}/prices"),
            Self::Bundle => format!("/console/products/bundles/{slug}/prices"),
        }
    }
}

pub fn routes() -> Router<App> {
    [Owner::Product, Owner::Bundle].into_iter().fold(Router::new(), |router, owner| {
        let page = owner.page("{slug}");
        router
            .route(&page, get(move |session, slug| list(session, owner, slug)))
            .route(&format!("{page}/new"), form_route(move |session, slug| edit(session, owner, slug, None)))
            .route(
                &format!("{page}/{{number}}/edit"),
                form_route(move |session, Segments(slug, number)| edit(session, owner, slug, Some(number))),
            )
            .route(
                &format!("{page}/{{number}}/remove"),
                form_route(move |session, segments| remove(session, owner, segments)),
            )
    })
}

struct PriceList<'brand> {
    owner: Owner,
    slug: &'brand str,
    name: &'brand str,
    prices: &'brand [Price],
    page: String,
}

impl<'brand> PriceList<'brand> {
    fn of(brand: &'brand Brand, owner: Owner, Segment(slug): &'brand Segment) -> Result<Self, Refusal> {
        let (name, prices) = match owner {
            Owner::Product => brand.product(slug).map(|product| (&product.name, &product.prices))?,
            Owner::Bundle => brand.bundle(slug).map(|bundle| (&bundle.name, &bundle.prices))?,
        };
        Ok(Self { owner, slug, name, prices, page: owner.page(slug) })
    }

    /// Pages count from 1.
    fn index_of(&self, Segment(number): &Segment) -> Result<usize> {
        let index = number.parse::<usize>().ok().and_then(|number| number.checked_sub(1));
        index.filter(|index| *index < self.prices.len()).ok_or_else(no_such_page)
    }

    async fn save(&self, app: &App, manager: &Manager, prices: Vec<Price>, notice: &str) -> Result<Response> {
        let slug = self.slug.to_owned();
        match self.owner {
            Owner::Bundle => {
                let change = BundleChange { prices: Some(prices), ..BundleChange::default() };
                app.catalog.change_bundle(manager, slug, change).await?;
            }
            Owner::Product => {
                let change =
                    ProductChange { prices: Some(PricesChange::All(prices)), ..ProductChange::default() };
                app.catalog.change_product(manager, slug, change, TermsChange::default()).await?;
            }
        }
        Notice::of_change(notice).on(&self.page)
    }
}

#[derive(Template)]
#[template(path = "console/prices.html")]
struct PricesPage<'brand> {
    list: PriceList<'brand>,
    can_manage: bool,
}

async fn list(session: ConsoleSession, owner: Owner, slug: Segment) -> Result<Response> {
    let list = PriceList::of(session.reader.brand(), owner, &slug)?;
    session.page("Prices", &PricesPage { list, can_manage: session.can_manage() })
}

/// Without a `number`, it adds a price.
async fn edit(
    session: ConsoleSession,
    owner: Owner,
    slug: Segment,
    number: Option<Segment>,
) -> Result<Response> {
    let manager = session.manager()?;
    let list = PriceList::of(manager.brand(), owner, &slug)?;
    let index = number.map_or(Ok(list.prices.len()), |number| list.index_of(&number))?;
    let old = list.prices.get(index);
    let form = Form {
        title: format!("{} a price of {}", if old.is_some() { "Edit" } else { "Add" }, list.name),
        fields: fields(old),
        submit: "Save",
        back: Some(list.page.clone()),
        ..Form::default()
    };
    let save = async {
        let mut prices = list.prices.to_vec();
        prices.splice(index..index + usize::from(old.is_some()), [price(&session.input)?]);
        list.save(&session.app, &manager, prices, "Saved.")
            .await
            .map_err(|error| error.of_item("prices", index))
    };
    session.handle_form(form, save).await
}

async fn remove(session: ConsoleSession, owner: Owner, Segments(slug, number): Segments) -> Result<Response> {
    let manager = session.manager()?;
    let list = PriceList::of(manager.brand(), owner, &slug)?;
    let index = list.index_of(&number)?;
    let form = Form {
        title: format!("Remove this price of {}?", list.name),
        summary: vec![("Price", list.prices[index].summary())],
        explanation: "It can no longer be bought here. Those who subscribe to it keep it.".to_owned(),
        version: format!("{:?}", list.prices[index]),
        submit: "Remove",
        is_destructive: true,
        back: Some(list.page.clone()),
        ..Form::default()
    };
    let remove = async {
        let mut prices = list.prices.to_vec();
        prices.remove(index);
        list.save(&session.app, &manager, prices, "The price was removed.").await
    };
    session.handle_form(form, remove).await
}

fn fields(old: Option<&Price>) -> Vec<Field> {
    use Control::{Check, Lines, Number, Text};
    let price = old.cloned().unwrap_or_default();
    let intervals = Control::choice(INTERVALS.map(|(_, label)| (label, label)));
    vec![
        Field::new("price", "Price of each unit", Text).required().value_if(old.map(|old| &old.amount)),
        Field::new("currency", "Currency", Text)
            .part_of("price")
            .required()
            .hint("Such as USD or EUR.")
            .value(&price.currency),
        Field::new("interval", "Billed", intervals).part_of("price").value(price.billing_interval()),
        Field::new("lifetime", "The license does not expire", Check)
            .checked(price.is_lifetime)
            .hint("For a price that is billed once. Otherwise that gives the product's duration."),
        Field::new("stripe_price_id", "Stripe price id", Text)
            .value_if(price.stripe_price_id)
            .error_codes(&["PRICE_ALREADY_ASSIGNED"]),
        Field::seats("seats_per_unit", "Seats for each unit", price.seats_per_unit)
            .hint("A number or \"unlimited\". Leave it empty for the product's."),
        Field::new("max_seats", "Most seats", Number).value_if(price.max_seats),
        Field::new("highlights", "Highlights", Lines).value(price.highlights.join("\n")),
    ]
}

fn price(input: &Input) -> Result<Price, Refusal> {
    let interval =
        |label: &str| INTERVALS.into_iter().find(|interval| interval.1 == label).ok_or(NO_CHOICE.to_owned());
    Ok(Price {
        amount: input.required("price", any_text)?,
        currency: input.text("currency").to_ascii_lowercase(),
        interval: input.required("interval", interval)?.0,
        stripe_price_id: input.optional_text("stripe_price_id"),
        seats_per_unit: input.seats("seats_per_unit")?,
        max_seats: input.number("max_seats")?,
        is_lifetime: input.is_set("lifetime"),
        highlights: input.lines("highlights"),
    })
}
