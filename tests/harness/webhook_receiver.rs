//! An endpoint on loopback for a brand's webhooks.

use axum::Router;
use axum::http::StatusCode;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

pub struct WebhookReceiver {
    pub url: String,
    _serving: JoinSet<()>,
}

impl WebhookReceiver {
    /// Answers every request with `status`.
    pub async fn answering(status: u16) -> WebhookReceiver {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/hooks", listener.local_addr().unwrap());
        let status = StatusCode::from_u16(status).unwrap();
        let (router, mut serving) = (Router::new().fallback(async move || status), JoinSet::new());
        serving.spawn(async { axum::serve(listener, router).await.unwrap() });
        WebhookReceiver { url, _serving: serving }
    }
}
