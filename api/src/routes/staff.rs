use axum::Json;
use axum::extract::State;
use ledger_app::identity::{Manager, Reader, StaffView};
use ledger_domain::Email;
use ledger_domain::brand::StaffRole;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::schemas::{Time, convert_all};
use super::{Created, PaginationQuery, created};
use crate::App;
use crate::error::Result;
use crate::extract::{As, Body, Query, Segment};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(add_staff, list_staff)).routes(routes!(change_staff, remove_staff))
}

#[derive(Serialize, ToSchema)]
pub struct StaffMember {
    /// The log names them as `staff:<id>`.
    id: Uuid,
    email: String,
    /// `admin`, `support` or `auditor`; `null` once they are removed.
    #[schema(value_type = Option<String>)]
    role: Option<StaffRole>,
    added_at: Time,
}

impl From<StaffView> for StaffMember {
    fn from(StaffView { id, email, role, added_at }: StaffView) -> Self {
        Self { id: id.0, email: email.as_str().to_owned(), role, added_at: Time(added_at) }
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"email": "help@example.com", "role": "support"}))]
struct NewStaffMember {
    #[schema(value_type = String)]
    email: Email,
    /// `admin`, `support` or `auditor`.
    #[schema(value_type = String)]
    role: StaffRole,
}

/// Add a member of staff
///
/// They can sign in to the console at once. 409 `STAFF_ALREADY_EXISTS`.
#[utoipa::path(
    post, path = "/brands/staff", tag = "Staff", security(("api_key" = [])),
    request_body = NewStaffMember, responses((status = CREATED, body = StaffMember))
)]
async fn add_staff(
    State(app): State<App>,
    As(manager): As<Manager>,
    Body(NewStaffMember { email, role }): Body<NewStaffMember>,
) -> Result<Created<StaffMember>> {
    Ok(created(app.staff.add(&manager, email, role).await?))
}

#[derive(Serialize, ToSchema)]
struct Staff {
    staff: Vec<StaffMember>,
    next_cursor: Option<String>,
}

/// List the staff
#[utoipa::path(
    get, path = "/brands/staff", tag = "Staff", security(("api_key" = [])),
    params(PaginationQuery), responses((status = OK, body = Staff))
)]
async fn list_staff(
    State(app): State<App>,
    As(reader): As<Reader>,
    Query(query): Query<PaginationQuery>,
) -> Result<Json<Staff>> {
    let page = app.staff.list(&reader, query.pagination()?).await?;
    Ok(Json(Staff { staff: convert_all(page.items), next_cursor: page.next_cursor }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct StaffPatch {
    #[schema(value_type = String, example = "auditor")]
    role: StaffRole,
}

/// Change a member of staff's role
///
/// Their sessions have it within a second.
#[utoipa::path(
    patch, path = "/brands/staff/{id}", tag = "Staff", security(("api_key" = [])),
    params(("id" = String, Path, description = "Their id or address")),
    request_body = StaffPatch, responses((status = OK, body = StaffMember))
)]
async fn change_staff(
    State(app): State<App>,
    As(manager): As<Manager>,
    Segment(person): Segment,
    Body(StaffPatch { role }): Body<StaffPatch>,
) -> Result<Json<StaffMember>> {
    Ok(Json(app.staff.change_role(&manager, &person, role).await?.into()))
}

/// Remove a member of staff
///
/// Their sessions end within a second. Histories go on naming them, until their address is erased.
#[utoipa::path(
    delete, path = "/brands/staff/{id}", tag = "Staff", security(("api_key" = [])),
    params(("id" = String, Path, description = "Their id or address")), responses((status = OK, body = StaffMember))
)]
async fn remove_staff(
    State(app): State<App>,
    As(manager): As<Manager>,
    Segment(person): Segment,
) -> Result<Json<StaffMember>> {
    Ok(Json(app.staff.remove(&manager, &person).await?.into()))
}
