//! The OpenAPI document, generated from the handlers, and Swagger UI, served without any other host.

use std::sync::Arc;

use axum::Router;
use axum::body::Bytes;
use axum::http::header;
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use utoipa::OpenApi;
use utoipa::openapi::path::{Operation, ParameterBuilder, ParameterIn};
use utoipa::openapi::security::{ApiKey, ApiKeyValue, HttpAuthScheme, HttpBuilder, SecurityScheme};
use utoipa::openapi::{Content, Object, Ref, ResponseBuilder, Type};
use utoipa_axum::router::OpenApiRouter;

use crate::App;
use crate::error::{ApiError, ErrorBody, ErrorFormat, FlatErrorBody, Result, no_such_route};
use crate::extract::Segment;

const SWAGGER_UI_SCRIPT: &str = r##"SwaggerUIBundle({ url: "/openapi.json", dom_id: "#swagger-ui", deepLinking: true, validatorUrl: null });"##;
const CONTENT_SECURITY_POLICY: &str =
    "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'; frame-ancestors 'none'";

#[derive(OpenApi)]
#[openapi(
    info(
        title = "license-ledger",
        description = "Provision licenses, activate seats and check status. Every path works with and without a \
            trailing slash. Times are answered in UTC, and read as RFC 3339 or as a plain date."
    ),
    components(schemas(ErrorBody, FlatErrorBody))
)]
struct ApiDoc;

pub fn base_router() -> OpenApiRouter<App> {
    OpenApiRouter::with_openapi(ApiDoc::openapi())
}

pub fn routes(mut description: utoipa::openapi::OpenApi) -> Router<App> {
    add_common_parts(&mut description);
    let document = Bytes::from(description.to_json().expect("the description is plain data"));
    Router::new()
        .route("/openapi.json", get(async || ([(header::CONTENT_TYPE, "application/json")], document)))
        .route(
            "/docs",
            get(async || {
                (
                    [(header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY)],
                    Html(include_str!("swagger_ui.html")),
                )
            }),
        )
        .route(
            "/docs/start.js",
            get(async || ([(header::CONTENT_TYPE, "text/javascript")], SWAGGER_UI_SCRIPT)),
        )
        .route("/docs/{file}", get(asset))
}

async fn asset(Segment(name): Segment) -> Result<Response> {
    if !matches!(name.as_str(), "swagger-ui.css" | "swagger-ui-bundle.js") {
        return Err(no_such_route().await);
    }
    let file = utoipa_swagger_ui::serve(&name, Arc::default()).map_err(ApiError::internal)?;
    let file = file.ok_or_else(|| ApiError::internal(format!("{name} is not embedded")))?;
    let headers =
        [(header::CONTENT_TYPE, file.content_type), (header::CACHE_CONTROL, "max-age=3600".to_owned())];
    Ok((headers, file.bytes).into_response())
}

/// Adds what routes have in common: the security schemes, the error response and the `Idempotency-Key` header.
fn add_common_parts(description: &mut utoipa::openapi::OpenApi) {
    let api_key = SecurityScheme::ApiKey(ApiKey::Header(ApiKeyValue::new("X-API-Key")));
    let bearer = HttpBuilder::new().scheme(HttpAuthScheme::Bearer).bearer_format("JWT").build();
    let components = description.components.get_or_insert_default();
    components.add_security_scheme("api_key", api_key);
    components.add_security_scheme("bearer", SecurityScheme::Http(bearer));
    let license_key = HttpBuilder::new().scheme(HttpAuthScheme::Bearer).bearer_format("license key").build();
    components.add_security_scheme("license_key", SecurityScheme::Http(license_key));
    for (path, item) in &mut description.paths.paths {
        let format = ErrorFormat::for_path(path);
        item.get.iter_mut().for_each(|read| add_error_response(read, format));
        for write in [&mut item.post, &mut item.patch, &mut item.delete].into_iter().flatten() {
            add_error_response(write, format);
            let idempotency_key = ParameterBuilder::new()
                .name("Idempotency-Key")
                .parameter_in(ParameterIn::Header)
                .required(utoipa::openapi::Required::False)
                .description(Some(
                    "Makes a retry safe: the same key and request get the same answer for 48 hours.",
                ))
                .schema(Some(Object::with_type(Type::String)));
            write.parameters.get_or_insert_default().push(idempotency_key.build().into());
        }
    }
}

fn add_error_response(operation: &mut Operation, format: ErrorFormat) {
    let schema = match format {
        ErrorFormat::Nested => "Error",
        ErrorFormat::Flat => "FlatError",
    };
    let answer = ResponseBuilder::new()
        .description("An error, with its code")
        .content("application/json", Content::new(Some(Ref::from_schema_name(schema))));
    operation.responses.responses.insert("default".to_owned(), answer.build().into());
}
