//! Organizations and their members, for the brand and for the members themselves.

use axum::Json;
use axum::extract::State;
use ledger_app::Page;
use ledger_app::customers::{Customer, MemberAdmin, MemberView};
use ledger_app::identity::{Agent, Reader};
use ledger_domain::organization::{OrganizationSummary, Role};
use ledger_domain::{Email, OrganizationId, Refusal};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::schemas::{Time, convert_all};
use super::{Created, PaginationQuery, created};
use crate::App;
use crate::error::Result;
use crate::extract::{As, Body, Query, RateLimitAddress, Segment, Segments};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(create_organization, list_organizations))
        .routes(routes!(show_organization))
        .routes(routes!(add_member, list_members))
        .routes(routes!(remove_member))
        .routes(routes!(register_organization, list_own_organizations))
        .routes(routes!(add_fellow_member, list_fellow_members))
        .routes(routes!(accept_invitation))
        .routes(routes!(remove_fellow_member))
}

#[derive(Serialize, ToSchema)]
pub struct Organization {
    id: Uuid,
    name: String,
    slug: String,
    created_at: Time,
}

impl From<OrganizationSummary> for Organization {
    fn from(view: OrganizationSummary) -> Self {
        Self {
            id: view.id.0,
            name: view.label.name,
            slug: view.label.slug,
            created_at: Time(view.created_at),
        }
    }
}

#[derive(Serialize, ToSchema)]
struct Member {
    id: Uuid,
    email: String,
    /// `owner` or `member`; `null` once removed.
    #[schema(value_type = Option<String>)]
    role: Option<Role>,
    /// Another member gave them this role, and they have not accepted it.
    is_invited: bool,
    added_at: Time,
}

impl From<MemberView> for Member {
    fn from(view: MemberView) -> Self {
        let MemberView { id, email, role, is_invited, added_at } = view;
        Self { id: id.0, email, role, is_invited, added_at: Time(added_at) }
    }
}

#[derive(Serialize, ToSchema)]
struct Members {
    members: Vec<Member>,
    next_cursor: Option<String>,
}

impl From<Page<MemberView>> for Members {
    fn from(page: Page<MemberView>) -> Self {
        Self { members: convert_all(page.items), next_cursor: page.next_cursor }
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewMember {
    #[schema(value_type = String, example = "colleague@example.com")]
    email: Email,
    /// `owner`, or `member` by default.
    #[serde(default)]
    #[schema(value_type = String)]
    role: Role,
}

fn organization_id(segment: &Segment) -> Result<OrganizationId, Refusal> {
    segment.id(Refusal::OrganizationNotFound).map(OrganizationId)
}

async fn save_member(
    app: &App,
    admin: MemberAdmin,
    NewMember { email, role }: NewMember,
) -> Result<Created<Member>> {
    Ok(created(app.organizations.add_member(admin, email, role).await?))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewOrganization {
    name: String,
    /// Made from the name by default.
    slug: Option<String>,
    members: Option<Vec<NewMember>>,
}

/// Create an organization
///
/// 409 `ORGANIZATION_ALREADY_EXISTS` if the slug that you give is taken.
#[utoipa::path(
    post, path = "/brands/organizations", tag = "Organizations", security(("api_key" = [])),
    request_body = NewOrganization, responses((status = CREATED, body = Organization))
)]
async fn create_organization(
    State(app): State<App>,
    As(agent): As<Agent>,
    Body(NewOrganization { name, slug, members }): Body<NewOrganization>,
) -> Result<Created<Organization>> {
    let members = members.into_iter().flatten().map(|member| (member.email, member.role)).collect();
    Ok(created(
        app.organizations
            .create(&agent, ledger_app::customers::NewOrganization { name, slug, members })
            .await?,
    ))
}

#[derive(Serialize, ToSchema)]
struct Organizations {
    organizations: Vec<Organization>,
    next_cursor: Option<String>,
}

/// List organizations
#[utoipa::path(
    get, path = "/brands/organizations", tag = "Organizations", security(("api_key" = [])),
    params(PaginationQuery), responses((status = OK, body = Organizations))
)]
async fn list_organizations(
    State(app): State<App>,
    As(reader): As<Reader>,
    Query(query): Query<PaginationQuery>,
) -> Result<Json<Organizations>> {
    let page = app.organizations.list(&reader, query.pagination()?).await?;
    Ok(Json(Organizations { organizations: convert_all(page.items), next_cursor: page.next_cursor }))
}

/// Show an organization
#[utoipa::path(
    get, path = "/brands/organizations/{id}", tag = "Organizations", security(("api_key" = [])),
    params(("id" = Uuid, Path)), responses((status = OK, body = Organization))
)]
async fn show_organization(
    State(app): State<App>,
    As(reader): As<Reader>,
    id: Segment,
) -> Result<Json<Organization>> {
    Ok(Json(app.organizations.get(reader.brand().id, organization_id(&id)?).await?.into()))
}

/// List an organization's members
#[utoipa::path(
    get, path = "/brands/organizations/{id}/members", tag = "Organizations", security(("api_key" = [])),
    params(("id" = Uuid, Path), PaginationQuery), responses((status = OK, body = Members))
)]
async fn list_members(
    State(app): State<App>,
    As(reader): As<Reader>,
    id: Segment,
    Query(query): Query<PaginationQuery>,
) -> Result<Json<Members>> {
    Ok(Json(app.organizations.members(&reader, organization_id(&id)?, query.pagination()?).await?.into()))
}

/// Add a member, or change one's role
///
/// The brand vouches for them, so they need not accept. Adding an invited member again accepts for them.
#[utoipa::path(
    post, path = "/brands/organizations/{id}/members", tag = "Organizations", security(("api_key" = [])),
    params(("id" = Uuid, Path)), request_body = NewMember, responses((status = CREATED, body = Member))
)]
async fn add_member(
    State(app): State<App>,
    As(agent): As<Agent>,
    id: Segment,
    Body(new): Body<NewMember>,
) -> Result<Created<Member>> {
    save_member(&app, agent.member_admin_of(organization_id(&id)?), new).await
}

/// Remove a member
///
/// Their devices keep their seats.
#[utoipa::path(
    delete, path = "/brands/organizations/{id}/members/{member}", tag = "Organizations", security(("api_key" = [])),
    params(("id" = Uuid, Path), ("member" = String, Path, description = "The member's id or email")),
    responses((status = OK, body = Member))
)]
async fn remove_member(
    State(app): State<App>,
    As(agent): As<Agent>,
    Segments(id, Segment(member)): Segments,
) -> Result<Json<Member>> {
    Ok(Json(
        app.organizations.remove_member(agent.member_admin_of(organization_id(&id)?), &member).await?.into(),
    ))
}

#[derive(Deserialize, ToSchema)]
struct Registration {
    name: String,
}

#[derive(Serialize, ToSchema)]
struct OwnOrganization {
    #[serde(flatten)]
    organization: Organization,
    /// The caller's: `owner` or `member`.
    #[schema(value_type = String)]
    role: Role,
    /// Another member gave the caller this role, and the caller has not accepted it.
    is_invited: bool,
}

/// Register an organization
///
/// The caller becomes its owner.
#[utoipa::path(
    post, path = "/organizations", tag = "Customers", security(("bearer" = [])),
    request_body = Registration, responses((status = CREATED, body = OwnOrganization))
)]
async fn register_organization(
    State(app): State<App>,
    As(customer): As<Customer>,
    RateLimitAddress(address): RateLimitAddress,
    Body(Registration { name }): Body<Registration>,
) -> Result<Created<OwnOrganization>> {
    app.sign_up_budget.spend(&address)?;
    let organization = app.organizations.register(&customer, name).await?.into();
    Ok(created(OwnOrganization { organization, role: Role::Owner, is_invited: false }))
}

#[derive(Serialize, ToSchema)]
struct OwnOrganizations {
    organizations: Vec<OwnOrganization>,
    next_cursor: Option<String>,
}

/// List your organizations
///
/// Oldest first, but those to which you are only invited come last.
#[utoipa::path(
    get, path = "/organizations", tag = "Customers", security(("bearer" = [])),
    params(PaginationQuery), responses((status = OK, body = OwnOrganizations))
)]
async fn list_own_organizations(
    As(customer): As<Customer>,
    Query(query): Query<PaginationQuery>,
) -> Result<Json<OwnOrganizations>> {
    let page = customer.page_of_memberships(query.pagination()?);
    let own = page.items.into_iter().map(|own| OwnOrganization {
        is_invited: !own.is_accepted(),
        role: own.role,
        organization: own.organization.into(),
    });
    Ok(Json(OwnOrganizations { organizations: own.collect(), next_cursor: page.next_cursor }))
}

/// List your organization's members
#[utoipa::path(
    get, path = "/organizations/{id}/members", tag = "Customers", security(("bearer" = [])),
    params(("id" = Uuid, Path), PaginationQuery), responses((status = OK, body = Members))
)]
async fn list_fellow_members(
    State(app): State<App>,
    As(customer): As<Customer>,
    id: Segment,
    Query(query): Query<PaginationQuery>,
) -> Result<Json<Members>> {
    Ok(Json(
        app.organizations.fellow_members(&customer, organization_id(&id)?, query.pagination()?).await?.into(),
    ))
}

/// Invite a member to your organization, or change one's role
///
/// For owners. They can use the organization at once, but it gets none of their purchases until they accept.
/// 409 `LAST_OWNER` if it would leave no owner.
#[utoipa::path(
    post, path = "/organizations/{id}/members", tag = "Customers", security(("bearer" = [])),
    params(("id" = Uuid, Path)), request_body = NewMember, responses((status = CREATED, body = Member))
)]
async fn add_fellow_member(
    State(app): State<App>,
    As(customer): As<Customer>,
    RateLimitAddress(address): RateLimitAddress,
    id: Segment,
    Body(new): Body<NewMember>,
) -> Result<Created<Member>> {
    app.sign_up_budget.spend(&address)?;
    save_member(&app, customer.member_admin_of(organization_id(&id)?)?, new).await
}

/// Accept an invitation
///
/// The organization can then get your purchases. To decline, remove yourself from its members.
#[utoipa::path(
    post, path = "/organizations/{id}/accept", tag = "Customers", security(("bearer" = [])),
    params(("id" = Uuid, Path)), responses((status = OK, body = Member))
)]
async fn accept_invitation(
    State(app): State<App>,
    As(customer): As<Customer>,
    id: Segment,
) -> Result<Json<Member>> {
    Ok(Json(app.organizations.accept_invitation(&customer, organization_id(&id)?).await?.into()))
}

/// Remove a member from your organization
///
/// For owners, and for a member who leaves. 409 `LAST_OWNER` if it would leave no owner.
#[utoipa::path(
    delete, path = "/organizations/{id}/members/{member}", tag = "Customers", security(("bearer" = [])),
    params(("id" = Uuid, Path), ("member" = String, Path, description = "The member's id or email")),
    responses((status = OK, body = Member))
)]
async fn remove_fellow_member(
    State(app): State<App>,
    As(customer): As<Customer>,
    Segments(id, Segment(member)): Segments,
) -> Result<Json<Member>> {
    Ok(Json(
        app.organizations
            .remove_member(customer.member_admin_of(organization_id(&id)?)?, &member)
            .await?
            .into(),
    ))
}
