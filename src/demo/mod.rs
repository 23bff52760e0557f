//! Sample data for `serve --demo`, written through the real write path with the clock set back.

mod catalog;
mod script;
mod tour;

use std::collections::HashMap;
use std::fmt;
use std::net::Ipv4Addr;
use std::path::PathBuf;

use anyhow::{Context, Result};
use ledger_app::Services;
use ledger_app::catalog::NewBrand;
use ledger_app::identity::{Holder, Manager, NewApiKey};
use ledger_app::licensing::{
    FoundKey, LicenseChange, LicenseView, NewActivation, NewBatch, NewLicense, NewTrial, OrderDetails,
    OrderItem,
};
use ledger_domain::brand::StaffRole;
use ledger_domain::key_batch::CodeTerms;
use ledger_domain::license_key::OrderTerms;
use ledger_domain::trial::Applicant;
use ledger_domain::{
    Components, Email, Instance, KeyFormat, KeyText, LicenseId, Period, Refusal, TermsChange,
};
use ledger_store::{Clock, RequestContext};
use serde::Serialize;

use self::script::{Action, Customer, Start};

/// The customer who buys from both brands, and whom the tour looks up.
const AGENCY: &str = "agency@example.com";
/// Who is on the staff of both.
const ADMIN: &str = "admin@example.com";
const CODES: u32 = 25;

#[derive(Serialize)]
pub struct Demo {
    brands: Vec<DemoBrand>,
    licenses: Vec<DemoLicense>,
    commands: Vec<tour::Step>,
    console_url: String,
    portal_url: String,
    /// Where the portal's codes go, unless `SMTP_URL` is set.
    mail_folder: PathBuf,
}

#[derive(Serialize)]
struct DemoBrand {
    slug: &'static str,
    name: &'static str,
    api_key: String,
}

#[derive(Serialize)]
struct DemoLicense {
    brand: &'static str,
    product_slug: &'static str,
    customer_email: String,
    license_key: String,
}

pub async fn fill_if_empty(
    services: &Services,
    clock: &Clock,
    url: &str,
    mail_folder: PathBuf,
) -> Result<Option<Demo>> {
    if services.brands.all().await?.is_empty() {
        let mut builder =
            DemoBuilder { services, clock, brands: Vec::new(), licenses: Vec::new(), codes: Vec::new() };
        let filled = builder.fill().await;
        clock.set_days_ago(0);
        match filled {
            Ok(()) => {
                let DemoBuilder { brands, licenses, codes, .. } = builder;
                return Ok(Some(Demo {
                    commands: tour::steps(
                        url,
                        &brands[0].api_key,
                        codes.first().context("the demo has no code left")?,
                    ),
                    brands,
                    licenses,
                    console_url: format!("{url}/console"),
                    portal_url: format!("{url}/portal"),
                    mail_folder,
                }));
            }
            // Another node started filling the demo at the same moment.
            Err(error)
                if matches!(
                    error.downcast_ref(),
                    Some(ledger_store::Error::Refused(Refusal::BrandAlreadyExists { .. }))
                ) => {}
            Err(error) => return Err(error.context("cannot fill the demo")),
        }
    }
    tracing::info!(
        "this ledger has data, so no demo was added; `license-ledger brand new-key SLUG` gives an API key"
    );
    Ok(None)
}

struct DemoBuilder<'run> {
    services: &'run Services,
    clock: &'run Clock,
    brands: Vec<DemoBrand>,
    licenses: Vec<DemoLicense>,
    /// Those that have not been redeemed.
    codes: Vec<String>,
}

struct Sold {
    license_id: LicenseId,
    key: String,
}

impl From<LicenseView> for Sold {
    fn from(view: LicenseView) -> Self {
        Self { license_id: view.license.id, key: view.key }
    }
}

fn site(name: &str) -> Result<Instance> {
    Instance::parse(name).map_err(anyhow::Error::msg)
}

impl DemoBuilder<'_> {
    async fn fill(&mut self) -> Result<()> {
        self.clock.set_days_ago(730);
        let acme = self.add_brand("acme", "Acme Plugins", KeyFormat::Uuid, false).await?;
        self.add_products(&acme, catalog::acme()).await?;
        self.services.catalog.add_bundle(&acme, catalog::acme_bundle()).await?;
        self.make_codes(&acme).await?;
        let orbit = self.add_brand("orbit", "Orbit Desktop", KeyFormat::Short, true).await?;
        self.add_products(&orbit, catalog::orbit()).await?;
        let brands = [self.support_manager(&acme).await?, self.support_manager(&orbit).await?];

        let (customers, mut sold) = (script::customers(), HashMap::new());
        for days_ago in (0..730).rev() {
            self.clock.set_days_ago(days_ago);
            for (number, customer) in customers.iter().enumerate() {
                let brand = &brands[usize::from(customer.brand == "orbit")];
                if customer.bought_days_ago == days_ago {
                    sold.insert(number, self.sell(brand, customer).await?);
                }
                for (_, action) in customer.actions.iter().filter(|(day, _)| *day == days_ago) {
                    self.perform(brand, &sold[&number], action).await?;
                }
            }
        }
        Ok(())
    }

    /// Acts through an API key named "Support", so that the demo's histories show an actor.
    async fn support_manager(&self, brand: &Manager) -> Result<Manager> {
        let new = NewApiKey::of_brand(Some("Support".to_owned()));
        let api_key = self.services.api_keys.issue(brand, new).await?.api_key;
        Ok(self
            .services
            .api_keys
            .authenticate(api_key.as_bytes())
            .await?
            .into_manager(RequestContext::internal())?)
    }

    async fn add_brand(
        &mut self,
        slug: &'static str,
        name: &'static str,
        key_format: KeyFormat,
        starter_plans: bool,
    ) -> Result<Manager> {
        let new = NewBrand { slug: slug.to_owned(), name: name.to_owned(), key_format, starter_plans };
        self.brands.push(DemoBrand { slug, name, api_key: self.services.catalog.create_brand(new).await? });
        let operator = self.services.api_keys.operator_of(slug).await?;
        let admin = Email::parse(ADMIN).map_err(anyhow::Error::msg)?;
        self.services.staff.add(&operator, admin, StaffRole::Admin).await?;
        Ok(operator)
    }

    async fn add_products(&self, brand: &Manager, products: catalog::Products) -> Result<()> {
        for (slug, settings) in products {
            self.services.catalog.add_product(brand, slug.to_owned(), settings).await?;
        }
        Ok(())
    }

    /// Makes the codes of a lifetime deal.
    async fn make_codes(&mut self, brand: &Manager) -> Result<()> {
        let terms = CodeTerms { seats: None, is_lifetime: true };
        let new = NewBatch {
            product_slug: "seo-pro".to_owned(),
            name: "Lifetime deal".to_owned(),
            count: CODES,
            terms,
        };
        let id = self.services.batches.create(brand, new).await?.batch.id;
        self.codes =
            self.services.batches.codes(brand, id).await?.into_iter().map(|(code, _)| code).collect();
        Ok(())
    }

    async fn sell(&mut self, brand: &Manager, customer: &Customer) -> Result<Sold> {
        let (services, holder) = (self.services, Holder::anonymous(RequestContext::internal()));
        let (email, product_slug) =
            (Email::parse(&customer.email).map_err(anyhow::Error::msg)?, customer.product_slug.to_owned());
        let sold = match &customer.start {
            Start::Purchase => {
                let items = OrderItem {
                    product_slug,
                    terms: OrderTerms::default(),
                    details: OrderDetails::default(),
                };
                services.licenses.provision(brand, NewLicense::of(email, items)).await?.into()
            }
            Start::Trial(name) => {
                let applicant = Applicant {
                    instance: site(name)?,
                    components: Components::default(),
                    email: Some(email),
                };
                let (new, brand) = (
                    NewTrial { product_slug: Some(product_slug), applicant },
                    services.brands.get(brand.brand().id).await?,
                );
                // An address of its own, so that no setting of the budget for trials stops the demo.
                let address = Ipv4Addr::from(u32::from(customer.bought_days_ago)).into();
                let trial = services.trials.start(&holder, &brand, new, address).await?;
                Sold { license_id: trial.license.id, key: trial.activation.key }
            }
            Start::Code => {
                let code = self.codes.pop().context("the demo has too few codes")?;
                services
                    .batches
                    .redeem(&holder, self.find_key(&holder, &code).await?, email, None)
                    .await?
                    .into()
            }
        };
        self.licenses.extend(customer.is_shown.then(|| DemoLicense {
            brand: customer.brand,
            product_slug: customer.product_slug,
            customer_email: customer.email.clone(),
            license_key: sold.key.clone(),
        }));
        Ok(sold)
    }

    async fn find_key(&self, holder: &Holder, text: &str) -> Result<FoundKey> {
        let key = self.services.keys.find(holder, &KeyText::parse(text).map_err(anyhow::Error::msg)?).await?;
        key.context("a key that was just issued is missing")
    }

    async fn perform(&self, brand: &Manager, sold: &Sold, action: &Action) -> Result<()> {
        let (services, id, holder) =
            (self.services, sold.license_id, Holder::anonymous(RequestContext::internal()));
        let key = self.find_key(&holder, &sold.key).await?;
        let amend = async |change, reason: &str| {
            services.licenses.amend(brand, id, change, Some(reason.to_owned())).await
        };
        match *action {
            Action::Activate(ref name) => {
                services.seats.activate(&holder, &key, NewActivation::of(site(name)?)).await.map(drop)
            }
            Action::Deactivate(ref name) => {
                services.seats.deactivate_instance(&holder, &key, &site(name)?, None, None).await.map(drop)
            }
            Action::Renew(reason) => {
                services.licenses.renew(brand, id, Period::Years(1), Some(reason.to_owned())).await.map(drop)
            }
            Action::SetStatus(status, reason) => {
                amend(LicenseChange { status: Some(status), ..LicenseChange::default() }, reason)
                    .await
                    .map(drop)
            }
            Action::MoveTo(product_slug, reason) => amend(
                LicenseChange { product_slug: Some(product_slug.to_owned()), ..LicenseChange::default() },
                reason,
            )
            .await
            .map(drop),
            Action::SetSeats(seats, reason) => {
                let terms = TermsChange { seat_limit: Some(Some(seats)), ..TermsChange::default() };
                amend(LicenseChange { terms, ..LicenseChange::default() }, reason).await.map(drop)
            }
        }?;
        Ok(())
    }
}

impl fmt::Display for Demo {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(formatter, "Demo brands, with API keys that are shown only this once:")?;
        for DemoBrand { slug, name, api_key } in &self.brands {
            writeln!(formatter, "  {slug:6} {name:14} {api_key}")?;
        }
        writeln!(formatter, "\nDemo licenses:")?;
        for DemoLicense { product_slug, customer_email, license_key, .. } in &self.licenses {
            writeln!(formatter, "  {product_slug:8} {customer_email:20} {license_key}")?;
        }
        writeln!(formatter, "\nTry these in order, in another terminal:")?;
        self.commands
            .iter()
            .try_for_each(|step| writeln!(formatter, "\n# {}\n{}", step.title, step.command))?;
        let Self { console_url, portal_url, mail_folder, brands, .. } = self;
        writeln!(
            formatter,
            "\nOpen {console_url}, sign in as {ADMIN} or with {}, and search for {AGENCY}.",
            brands[0].api_key
        )?;
        writeln!(
            formatter,
            "Open {portal_url} to be that customer. Without SMTP_URL, mailed codes are in {}.",
            mail_folder.display()
        )
    }
}
