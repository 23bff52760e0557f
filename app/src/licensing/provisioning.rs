//! Putting orders on keys.

use ledger_domain::brand::Brand;
use ledger_domain::license_key::{KeyCommand, LicenseKey, Order, OrderTerms, Source};
use ledger_domain::vault::{Kind, OrderValue};
use ledger_domain::{Email, KeyId, LicenseId, OrganizationId, ProductId, Refusal, VaultId};
use ledger_store::{Command, Error, Result, StreamId, UnitOfWork, WriteContext};
use serde::Serialize;
use uuid::Uuid;

use super::Licenses;
use super::correction::set_name;
use super::issuing::{IssueKey, IssuedKey, put_address_in_vault};
use super::key_access::key_streams;
use super::key_values::{KeyValues, write_with_key_values};
use super::keys::FoundKey;
use super::views::LicenseView;
use crate::customers::find_organization;
use crate::identity::Agent;

const ORDER_ITEMS_MAX: usize = 100;

/// Whose key gets the `items`.
#[derive(Clone)]
pub struct NewOrder<Items> {
    pub customer_email: Email,
    pub customer_name: Option<String>,
    /// For the items that do not have their own.
    pub details: OrderDetails,
    /// Without one, they get a new key.
    pub key: Option<FoundKey>,
    pub organization_id: Option<OrganizationId>,
    pub items: Items,
}

#[derive(Clone)]
pub struct OrderItem {
    pub product_slug: String,
    pub terms: OrderTerms,
    pub details: OrderDetails,
}

/// What the brand says of an order.
#[derive(Clone, Default)]
pub struct OrderDetails {
    pub source: Option<Source>,
    pub value: OrderValue,
}

impl OrderDetails {
    fn or(&self, other: &Self) -> Self {
        let (Self { source, value }, other) = (self.clone(), other.clone());
        let (order_ref, metadata) =
            (value.order_ref.or(other.value.order_ref), value.metadata.or(other.value.metadata));
        Self { source: source.or(other.source), value: OrderValue { order_ref, metadata } }
    }
}

impl<Items> NewOrder<Items> {
    /// On a new key, and with nothing else said.
    pub fn of(customer_email: Email, items: Items) -> Self {
        Self {
            customer_email,
            customer_name: None,
            details: OrderDetails::default(),
            key: None,
            organization_id: None,
            items,
        }
    }

    pub fn with_items<Other>(self, items: Other) -> NewOrder<Other> {
        let Self { customer_email, customer_name, details, key, organization_id, .. } = self;
        NewOrder { customer_email, customer_name, details, key, organization_id, items }
    }
}

pub type NewLicense = NewOrder<OrderItem>;

impl Licenses {
    /// Issues a key that has no license yet.
    pub async fn issue_key(&self, agent: &Agent, new: NewOrder<()>) -> Result<IssuedKey> {
        self.place(agent.write_context(), new).await
    }

    /// Adds a license or, if the key has a trial of the same software, converts that.
    pub async fn provision(&self, agent: &Agent, new: NewLicense) -> Result<LicenseView> {
        let mut view = self.place(agent.write_context(), new).await?;
        self.add_orders(std::slice::from_mut(&mut view)).await?;
        Ok(view)
    }

    /// Provisions all of the items on one key, or none.
    pub async fn provision_all(
        &self,
        agent: &Agent,
        new: NewOrder<Vec<OrderItem>>,
    ) -> Result<(IssuedKey, Vec<LicenseView>)> {
        if !(1..=ORDER_ITEMS_MAX).contains(&new.items.len()) {
            return Err(
                Refusal::invalid("licenses")(format!("must have from 1 to {ORDER_ITEMS_MAX} items")).into()
            );
        }
        let (key, mut views) = self.place(agent.write_context(), new).await?;
        self.add_orders(&mut views).await?;
        Ok((key, views))
    }

    /// As [`Licenses::provision_all`], with the products of the bundle whose slug is `items`.
    pub async fn provision_bundle(
        &self,
        agent: &Agent,
        new: NewOrder<String>,
    ) -> Result<(IssuedKey, Vec<LicenseView>)> {
        let slug = BundleSlug(new.items.clone());
        let (key, mut views) = self.place(agent.write_context(), new.with_items(slug)).await?;
        self.add_orders(&mut views).await?;
        Ok((key, views))
    }

    /// The order's key comes from a cache, so only its text is trusted, and its customer is read again.
    async fn place<I: Items>(&self, context: WriteContext, order: NewOrder<I>) -> Result<I::Outcome> {
        let placed = async {
            if let Some(organization) = order.organization_id {
                find_organization(&self.database, context.brand, organization).await?;
            }
            let command = |key| PlaceOrder { key, order: order.clone() };
            let Some(FoundKey(found)) = &order.key else {
                return self.writer.write(context, command(TargetKey::New)).await;
            };
            let (id, text_record) = (found.id, found.key_record);
            let command = move |values| command(TargetKey::Named { id, text_record, values });
            write_with_key_values(&self.writer, &self.database, context, id, command).await
        };
        self.writer.idempotent(&context, placed).await
    }
}

struct PlaceOrder<I> {
    key: TargetKey,
    order: NewOrder<I>,
}

impl<I: Items> Command for PlaceOrder<I> {
    type Outcome = I::Outcome;

    fn streams(&self) -> Vec<StreamId> {
        self.key.streams()
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<I::Outcome> {
        let key = self.key.of_customer(work, &self.order.customer_email)?;
        if let Some(organization_id) = self.order.organization_id {
            work.execute::<LicenseKey>(key.id, KeyCommand::Assign { organization_id })?;
        }
        if let Some(name) = &self.order.customer_name {
            set_name(work, key.id, Some(name), None)?;
        }
        self.order.items.provision(work, key, &self.order.details)
    }
}

/// What an order puts on its key.
trait Items: Clone + Send + 'static {
    type Outcome: Serialize + serde::de::DeserializeOwned + Send + 'static;

    fn provision(
        &self,
        work: &mut UnitOfWork,
        key: IssuedKey,
        details: &OrderDetails,
    ) -> Result<Self::Outcome>;
}

impl Items for () {
    type Outcome = IssuedKey;

    fn provision(&self, _: &mut UnitOfWork, key: IssuedKey, _: &OrderDetails) -> Result<IssuedKey> {
        Ok(key)
    }
}

impl Items for OrderItem {
    type Outcome = LicenseView;

    fn provision(
        &self,
        work: &mut UnitOfWork,
        key: IssuedKey,
        details: &OrderDetails,
    ) -> Result<LicenseView> {
        self.provision_on(work, &key, details)
    }
}

impl OrderItem {
    fn provision_on(
        &self,
        work: &mut UnitOfWork,
        key: &IssuedKey,
        details: &OrderDetails,
    ) -> Result<LicenseView> {
        let brand = work.brand()?;
        let product = brand.product(&self.product_slug)?.id;
        let order = order_of(brand, product, self.terms.clone())?;
        work.execute::<LicenseKey>(key.id, KeyCommand::Provision(Box::new(order)))?;
        key.record_order(work, product, self.details.or(details))
    }
}

impl Items for Vec<OrderItem> {
    type Outcome = (IssuedKey, Vec<LicenseView>);

    fn provision(
        &self,
        work: &mut UnitOfWork,
        key: IssuedKey,
        details: &OrderDetails,
    ) -> Result<Self::Outcome> {
        let provision = |(index, item): (_, &OrderItem)| {
            item.provision_on(work, &key, details).map_err(|error| match error {
                Error::Refused(refusal) => refusal.within("licenses", index).into(),
                other => other,
            })
        };
        let licenses = self.iter().enumerate().map(provision).collect::<Result<_>>()?;
        Ok((key, licenses))
    }
}

#[derive(Clone)]
struct BundleSlug(String);

impl Items for BundleSlug {
    type Outcome = (IssuedKey, Vec<LicenseView>);

    fn provision(
        &self,
        work: &mut UnitOfWork,
        key: IssuedKey,
        details: &OrderDetails,
    ) -> Result<Self::Outcome> {
        let brand = work.brand()?.clone();
        let bundle = brand.bundle(&self.0)?;
        let orders = bundle
            .product_ids
            .iter()
            .map(|id| order_of(&brand, *id, OrderTerms::default()))
            .collect::<Result<_>>()?;
        work.execute::<LicenseKey>(
            key.id,
            KeyCommand::ProvisionBundle { bundle_id: bundle.id, bundle_slug: self.0.clone(), orders },
        )?;
        let licenses = bundle
            .product_ids
            .iter()
            .map(|id| key.record_order(work, *id, details.clone()))
            .collect::<Result<_>>()?;
        Ok((key, licenses))
    }
}

fn order_of(brand: &Brand, product: ProductId, terms: OrderTerms) -> Result<Order> {
    Ok(Order {
        license_id: LicenseId(Uuid::now_v7()),
        product: brand.entry(brand.product_by_id(product)?),
        terms,
    })
}

impl IssuedKey {
    /// Returns the product's license.
    fn record_order(
        &self,
        work: &mut UnitOfWork,
        product: ProductId,
        OrderDetails { source, value }: OrderDetails,
    ) -> Result<LicenseView> {
        let license = work.state::<LicenseKey>(self.id)?.license_of_product(product)?.id;
        let value = value.checked()?.as_ref().map(serde_json::to_string).transpose()?;
        let order = value.map(|value| work.put_in_vault(self.id, Kind::Order, value)).transpose()?;
        work.execute::<LicenseKey>(
            self.id,
            KeyCommand::RecordOrder { license_id: license, source, order, reason: None },
        )?;
        LicenseView::after_command(work, (self.id, license), &self.key, self.customer_email.as_deref())
    }
}

/// The key that licenses are put on.
enum TargetKey {
    New,
    Named {
        id: KeyId,
        /// The vault record of the text by which it was named.
        text_record: VaultId,
        values: KeyValues,
    },
}

impl TargetKey {
    fn streams(&self) -> Vec<StreamId> {
        match self {
            Self::New => vec![StreamId::BRAND],
            Self::Named { id, .. } => key_streams(*id, None),
        }
    }

    /// Issues the new key to the customer, or checks that the named one is theirs or can become theirs.
    fn of_customer(&self, work: &mut UnitOfWork, customer: &Email) -> Result<IssuedKey> {
        let Self::Named { id, text_record, ref values } = *self else {
            return IssueKey(customer.clone()).decide(work);
        };
        let (key, state) = (values.text_or_mask(work.brand()?), work.state::<LicenseKey>(id)?);
        state.require_current_text(text_record)?;
        let created_at = state.issued.map(|issued| issued.at).unwrap_or_default();
        let mut customer_email = values.customer_email.clone();
        if customer_email.as_deref().map(Email::fold) != Some(customer.folded()) {
            let command =
                KeyCommand::IdentifyCustomer { customer: put_address_in_vault(work, id, customer)? };
            work.execute::<LicenseKey>(id, command)?;
            customer_email = Some(customer.as_str().to_owned());
        }
        Ok(IssuedKey { id, key, customer_email, created_at })
    }
}
