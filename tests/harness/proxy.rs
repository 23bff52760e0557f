//! A TCP proxy in front of Postgres whose link a test can break and mend.

use std::io;
use std::path::PathBuf;

use sqlx::postgres::PgConnectOptions;
use tokio::net::{TcpListener, TcpStream, UnixStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

use super::database::Database;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Link {
    Up,
    /// Connections are closed, old and new, as when Postgres stops.
    Cut,
    /// Connections stay open and nothing passes, as when a network drops packets.
    BlackHole,
}

pub struct Proxy {
    /// The `DATABASE_URL` that leads through the proxy.
    pub url: String,
    link: watch::Sender<Link>,
    listener: JoinHandle<()>,
}

impl Proxy {
    pub async fn to(database: &Database) -> Proxy {
        let options: PgConnectOptions = database.url.as_str().parse().unwrap();
        let socket_folder = options.get_socket().expect("the cluster listens on a Unix socket");
        let socket = socket_folder.join(format!(".s.PGSQL.{}", options.get_port()));

        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut url = database.url.clone();
        url.set_host(Some("127.0.0.1")).unwrap();
        url.set_port(Some(listener.local_addr().unwrap().port())).unwrap();
        url.set_query(Some("sslmode=disable"));

        let (link, watcher) = watch::channel(Link::Up);
        Proxy { url: url.into(), link, listener: tokio::spawn(accept(listener, socket, watcher)) }
    }

    pub fn set(&self, link: Link) {
        self.link.send_replace(link);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.listener.abort();
    }
}

async fn accept(listener: TcpListener, socket: PathBuf, link: watch::Receiver<Link>) {
    let mut connections = JoinSet::new();
    while let Ok((node, _)) = listener.accept().await {
        connections.spawn(relay(node, socket.clone(), link.clone()));
    }
}

async fn relay(mut node: TcpStream, socket: PathBuf, mut link: watch::Receiver<Link>) -> io::Result<()> {
    node.set_nodelay(true)?;
    let mut postgres = UnixStream::connect(socket).await?;
    // Pausing one copy, rather than starting another, loses no bytes across a black hole.
    let mut copy = std::pin::pin!(tokio::io::copy_bidirectional(&mut node, &mut postgres));
    loop {
        let state = *link.borrow_and_update();
        if state == Link::Cut {
            return Ok(());
        }
        tokio::select! {
            biased;
            changed = link.changed() => changed.map_err(io::Error::other)?,
            copied = &mut copy, if state == Link::Up => return copied.map(drop),
        }
    }
}
