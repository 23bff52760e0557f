//! Other license servers' protocols, for the clients that are installed already. Each translates a request into the
//! ledger's own operations, and the outcome back.

mod edd;
mod lemon_squeezy;
mod request;

use axum::Router;

pub use edd::handle_at_root as handle_edd_at_root;
pub use request::ProtocolRequest;

use crate::App;

pub fn routes() -> Router<App> {
    Router::new().merge(edd::routes()).merge(lemon_squeezy::routes())
}

/// Release notes are text, and these clients show them as HTML.
pub fn text_to_html(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\n', "<br>\n")
}
