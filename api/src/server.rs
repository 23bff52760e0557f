//! The accept loop. axum's own has no limit on connections and none on slow or idle clients.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{ConnectInfo, Request};
use futures::FutureExt;
use futures::future::Either;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use ledger::Trouble;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tower::ServiceExt;
use tower_http::normalize_path::NormalizePath;

use crate::App;
use crate::shortcut::StatusCheck;
use crate::stall::StallLimit;

/// Also sizes the buffer that each connection may keep. The longest key and instance, percent-encoded, take 12,000.
const HEAD_BYTES_MAX: usize = 16 * 1024;
const DRAIN_DEADLINE: Duration = Duration::from_secs(25);
const PAUSE_AFTER_ACCEPT_ERROR: Duration = Duration::from_millis(100);

pub async fn run(listener: TcpListener, app: App, router: Router, stop: impl Future<Output = ()>) {
    let (slots, connections) =
        (Arc::new(Semaphore::new(app.settings.connections_max)), GracefulShutdown::new());
    let (mut http, client_timeout) = (http1::Builder::new(), app.settings.client_timeout);
    // The wait for a head also ends idle connections.
    http.timer(TokioTimer::new()).header_read_timeout(client_timeout).max_buf_size(HEAD_BYTES_MAX);

    let mut stop = pin!(stop);
    loop {
        let (socket, peer, slot) = tokio::select! {
            accepted = accept(&listener, &slots) => accepted,
            () = &mut stop => break,
        };
        let (app, router) = (app.clone(), NormalizePath::trim_trailing_slash(router.clone()));
        let service =
            service_fn(move |mut request: Request<Incoming>| match StatusCheck::of(&request, peer, &app) {
                Some(check) => Either::Left(check.answer(app.clone()).map(Ok)),
                None => {
                    request.extensions_mut().insert(ConnectInfo(peer));
                    Either::Right(router.clone().oneshot(request))
                }
            });
        let socket = TokioIo::new(StallLimit::new(socket, client_timeout));
        let connection = connections.watch(http.serve_connection(socket, service));
        tokio::spawn(async move {
            if let Err(error) = connection.await {
                tracing::debug!(%error, "a connection ended early");
            }
            drop(slot);
        });
    }

    drop(listener);
    tracing::info!("stopping: finishing the requests in flight");
    if tokio::time::timeout(DRAIN_DEADLINE, connections.shutdown()).await.is_err() {
        tracing::warn!("some requests did not finish in time");
    }
}

async fn accept(
    listener: &TcpListener,
    slots: &Arc<Semaphore>,
) -> (TcpStream, SocketAddr, OwnedSemaphorePermit) {
    let slot = slots.clone().acquire_owned().await.expect("the semaphore is never closed");
    let mut trouble = Trouble::new("accepting a connection");
    loop {
        let accepted = listener.accept().await;
        trouble.note(accepted.as_ref().map(drop));
        match accepted {
            Ok((socket, peer)) => match socket.set_nodelay(true) {
                Ok(()) => return (socket, peer, slot),
                Err(error) => tracing::debug!(%error, "a connection ended early"),
            },
            // Usually too many open files, which passes.
            Err(_) => tokio::time::sleep(PAUSE_AFTER_ACCEPT_ERROR).await,
        }
    }
}
