//! Issuing keys, and putting licenses on them.

use ledger_domain::brand::Brand;
use ledger_domain::license_key::{KeyCommand, LicenseKey, Order, OrderTerms};
use ledger_domain::vault::{KeyValue, Kind};
use ledger_domain::{
    Email, KeyId, LicenseId, OrganizationId, ProductId, Refusal, Timestamp, VaultId, VaultRef,
};
use ledger_store::{Command, Error, Result, StreamId, UnitOfWork, WriteContext};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Licenses;
use super::key_access::key_streams;
use super::key_values::{KeyValues, write_with_key_values};
use super::keys::FoundKey;
use super::views::LicenseView;
use crate::customers::find_organization;
use crate::identity::Manager;

const ORDER_ITEMS_MAX: usize = 100;

#[derive(Serialize, Deserialize)]
pub struct IssuedKey {
    pub id: KeyId,
    pub key: String,
    /// `None` while it has no customer, and once they are erased.
    pub customer_email: Option<String>,
    pub created_at: Timestamp,
}

/// Whose key gets the `items`.
#[derive(Clone)]
pub struct NewOrder<Items> {
    pub customer_email: Email,
    /// Without one, they get a new key.
    pub key: Option<FoundKey>,
    pub organization_id: Option<OrganizationId>,
    pub items: Items,
}

#[derive(Clone)]
pub struct OrderItem {
    pub product_slug: String,
    pub terms: OrderTerms,
}

pub type NewLicense = NewOrder<OrderItem>;

impl Licenses {
    /// Issues a key that has no license yet.
    pub async fn issue_key(&self, manager: &Manager, customer: Email) -> Result<IssuedKey> {
        self.writer.write_idempotent(manager.write_context(), IssueKey(customer)).await
    }

    /// Adds a license or, if the key has a trial of the same software, converts that.
    pub async fn provision(&self, manager: &Manager, new: NewLicense) -> Result<LicenseView> {
        self.place(manager.write_context(), new).await
    }

    /// Provisions all of the items on one key, or none.
    pub async fn provision_all(
        &self,
        manager: &Manager,
        new: NewOrder<Vec<OrderItem>>,
    ) -> Result<(IssuedKey, Vec<LicenseView>)> {
        if !(1..=ORDER_ITEMS_MAX).contains(&new.items.len()) {
            return Err(
                Refusal::invalid("licenses")(format!("must have from 1 to {ORDER_ITEMS_MAX} items")).into()
            );
        }
        self.place(manager.write_context(), new).await
    }

    /// As [`Licenses::provision_all`], with the products of the bundle whose slug is `items`.
    pub async fn provision_bundle(
        &self,
        manager: &Manager,
        new: NewOrder<String>,
    ) -> Result<(IssuedKey, Vec<LicenseView>)> {
        let NewOrder { customer_email, key, organization_id, items } = new;
        self.place(
            manager.write_context(),
            NewOrder { customer_email, key, organization_id, items: BundleSlug(items) },
        )
        .await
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

/// A key's id and text, before any event refers to them.
pub(super) struct DrawnKey {
    pub id: KeyId,
    pub value: KeyValue,
    pub record: VaultRef,
}

impl DrawnKey {
    pub fn draw(work: &mut UnitOfWork) -> Result<Self> {
        let id = KeyId(Uuid::new_v4());
        let at = work.instant::<LicenseKey>(id);
        let brand = work.brand()?;
        let key = brand.key_format.generate(&brand.slug, at, rand::random());
        let value = KeyValue { key, instance_secret: rand::random(), is_imported: false };
        Ok(Self {
            id,
            record: work.put_in_vault(id, Kind::LicenseKey, serde_json::to_string(&value)?)?,
            value,
        })
    }

    pub fn issue(&self, work: &mut UnitOfWork, customer: Option<&Email>) -> Result<()> {
        let customer = customer.map(|email| put_address_in_vault(work, self.id, email)).transpose()?;
        work.execute::<LicenseKey>(self.id, KeyCommand::Issue { key: self.record, customer }).map(drop)
    }
}

pub(crate) fn put_address_in_vault(work: &mut UnitOfWork, key: KeyId, email: &Email) -> Result<VaultRef> {
    work.put_in_vault(key, Kind::Email, email.as_str().to_owned())
}

pub(crate) struct IssueKey(pub Email);

impl Command for IssueKey {
    type Outcome = IssuedKey;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<IssuedKey> {
        let drawn = DrawnKey::draw(work)?;
        drawn.issue(work, Some(&self.0))?;
        let (customer_email, created_at) =
            (Some(self.0.as_str().to_owned()), work.instant::<LicenseKey>(drawn.id));
        Ok(IssuedKey { id: drawn.id, key: drawn.value.key, customer_email, created_at })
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
        self.order.items.provision(work, key)
    }
}

/// What an order puts on its key.
trait Items: Clone + Send + 'static {
    type Outcome: Serialize + serde::de::DeserializeOwned + Send + 'static;

    fn provision(&self, work: &mut UnitOfWork, key: IssuedKey) -> Result<Self::Outcome>;
}

impl Items for OrderItem {
    type Outcome = LicenseView;

    fn provision(&self, work: &mut UnitOfWork, key: IssuedKey) -> Result<LicenseView> {
        self.provision_on(work, &key)
    }
}

impl OrderItem {
    fn provision_on(&self, work: &mut UnitOfWork, key: &IssuedKey) -> Result<LicenseView> {
        let brand = work.brand()?;
        let product = brand.product(&self.product_slug)?.id;
        let order = order_of(brand, product, self.terms.clone())?;
        work.execute::<LicenseKey>(key.id, KeyCommand::Provision(Box::new(order)))?;
        key.view_of(work, product)
    }
}

impl Items for Vec<OrderItem> {
    type Outcome = (IssuedKey, Vec<LicenseView>);

    fn provision(&self, work: &mut UnitOfWork, key: IssuedKey) -> Result<Self::Outcome> {
        let provision = |(index, item): (_, &OrderItem)| {
            item.provision_on(work, &key).map_err(|error| match error {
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

    fn provision(&self, work: &mut UnitOfWork, key: IssuedKey) -> Result<Self::Outcome> {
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
        let licenses = bundle.product_ids.iter().map(|id| key.view_of(work, *id)).collect::<Result<_>>()?;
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
    fn view_of(&self, work: &mut UnitOfWork, product: ProductId) -> Result<LicenseView> {
        let license = work.state::<LicenseKey>(self.id)?.license_of_product(product)?.id;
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
