use askama::Template;
use axum::Router;
use axum::extract::Request;
use axum::response::Response;
use axum::routing::get;
use ledger::{PACKAGE_BYTES_MAX, Page, ReleaseView};
use ledger_domain::brand::Product;

use super::Desk;
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::{Segment, Segments};
use crate::pages::form::{Control, Field, Form};
use crate::pages::words::{Dates, Grouped};
use crate::pages::{asks, go_to};

const SHOWN: u32 = 200;

pub fn routes() -> Router<App> {
    Router::new()
        .route("/console/products/{slug}/releases", get(list))
        .route("/console/products/{slug}/releases/new", asks(publish))
        .route("/console/products/{slug}/releases/{version}/withdraw", asks(withdraw))
}

#[derive(Template)]
#[template(path = "console/releases.html")]
struct Releases<'desk> {
    product: &'desk Product,
    page: Page<ReleaseView>,
    may_act: bool,
}

async fn list(desk: Desk, Segment(slug): Segment) -> Result<Response> {
    let page = desk.app.ledger.releases(&desk.reader, &slug, desk.input.page(SHOWN)?).await?;
    desk.page(
        "Releases",
        &Releases { product: desk.reader.brand().product(&slug)?, page, may_act: desk.may_act() },
    )
}

async fn publish(mut desk: Desk, Segment(slug): Segment, request: Request) -> Result<Response> {
    let title = format!("Publish a release of {}", desk.manager()?.brand().product(&slug)?.name);
    let (upload, list) = (
        desk.visit.accept_upload(request, PACKAGE_BYTES_MAX).await?,
        format!("/console/products/{slug}/releases"),
    );
    let form = Form {
        title,
        fields: vec![
            Field::new("version", "Version", Control::Text)
                .required()
                .blamed_for(&["RELEASE_ALREADY_EXISTS"]),
            Field::new("file", "Zip", Control::File)
                .required()
                .hint("At most 100 MiB. For WordPress, its top folder is the plugin's."),
            Field::new("changelog", "Changelog", Control::Lines),
            Field::new("description", "Description", Control::Lines),
            Field::new("requires", "Oldest WordPress", Control::Text),
            Field::new("tested", "Newest WordPress that it was tried on", Control::Text),
            Field::new("requires_php", "Oldest PHP", Control::Text),
        ],
        submit: "Publish",
        back: Some(list.clone()),
        ..Form::default()
    };
    let publish = async {
        let upload = upload.ok_or_else(|| ApiError::invalid("file", "must be chosen"))?;
        desk.app.publish_release(&desk.manager()?, &slug, upload).await?;
        Ok(go_to(&format!("{list}?done=published")))
    };
    desk.ask(form, publish).await
}

async fn withdraw(desk: Desk, Segments(Segment(slug), Segment(version)): Segments) -> Result<Response> {
    let (manager, list) = (desk.manager()?, format!("/console/products/{slug}/releases"));
    let product = manager.brand().product(&slug)?;
    manager.brand().release(product.id, &version)?;
    let form = Form {
        title: format!("Withdraw {} {version}?", product.name),
        explanation: "Its file is deleted, and the highest version that is left is offered instead."
            .to_owned(),
        submit: "Withdraw",
        is_destructive: true,
        back: Some(list.clone()),
        ..Form::default()
    };
    let withdraw = async {
        desk.app.ledger.withdraw_release(&manager, &slug, version.clone()).await?;
        Ok(go_to(&format!("{list}?done=removed")))
    };
    desk.ask(form, withdraw).await
}
