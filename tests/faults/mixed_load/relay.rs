//! A TCP relay that can cut its connections, fall silent, or lose the reply to one write.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UnixStream};
use tokio::sync::{Notify, RwLock, RwLockWriteGuard, oneshot};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::timeout;
use uuid::Uuid;

use crate::harness::WAIT_MAX;

const CHUNK_BYTES: usize = 64 * 1024;

#[derive(Clone)]
pub enum Target {
    Node(String),
    Postgres(PathBuf),
}

impl Target {
    /// The request id, if these bytes ask for a write.
    fn write_in(&self, bytes: &[u8]) -> Option<Uuid> {
        let label: &[u8] = match self {
            Target::Node(_) => b"x-request-id: ",
            Target::Postgres(_) => br#""request_id":""#,
        };
        let start = bytes.windows(label.len()).position(|window| window == label)? + label.len();
        Uuid::try_parse_ascii(bytes[start..].get(..36)?).ok()
    }

    /// Whether these bytes are sent only after the write has ended.
    fn ends_write(&self, bytes: &[u8]) -> bool {
        match self {
            Target::Node(_) => bytes.starts_with(b"HTTP/1.1 "),
            // ReadyForQuery, outside any transaction.
            Target::Postgres(_) => bytes.ends_with(b"Z\0\0\0\x05I"),
        }
    }
}

pub struct Relay {
    pub address: SocketAddr,
    state: Arc<State>,
    listener: JoinHandle<()>,
}

struct State {
    target: Mutex<Target>,
    cut: Notify,
    /// Bytes pass while this can be read.
    passage: RwLock<()>,
    /// Told the id of the next write whose reply is lost.
    trap: Mutex<Option<oneshot::Sender<Uuid>>>,
}

impl Relay {
    pub async fn to(target: Target) -> Relay {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (target, trap) = (Mutex::new(target), Mutex::default());
        let state = Arc::new(State { target, cut: Notify::new(), passage: RwLock::new(()), trap });
        let address = listener.local_addr().unwrap();
        Relay { address, listener: tokio::spawn(accept(listener, state.clone())), state }
    }

    pub fn redirect(&self, target: Target) {
        *self.state.target.lock().unwrap() = target;
    }

    /// Closes the connections that are open now.
    pub fn cut(&self) {
        self.state.cut.notify_waiters();
    }

    /// Nothing passes until the result is dropped, and then everything arrives late.
    pub async fn silence(&self) -> RwLockWriteGuard<'_, ()> {
        self.state.passage.write().await
    }

    /// Closes a connection in place of the reply to a write, and gives that write's request id.
    pub async fn lose_a_reply(&self) -> Uuid {
        let (trap, sprung) = oneshot::channel();
        *self.state.trap.lock().unwrap() = Some(trap);
        timeout(WAIT_MAX, sprung).await.expect("no write came by").unwrap()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.listener.abort();
    }
}

async fn accept(listener: TcpListener, state: Arc<State>) {
    let mut connections = JoinSet::new();
    loop {
        let ((caller, _), state) = (listener.accept().await.unwrap(), state.clone());
        while connections.try_join_next().is_some() {}
        connections.spawn(async move {
            tokio::select! {
                ended = connect(caller, &state) => ended,
                () = state.cut.notified() => Ok(()),
            }
        });
    }
}

async fn connect(caller: TcpStream, state: &State) -> io::Result<()> {
    caller.set_nodelay(true)?;
    let target = state.target.lock().unwrap().clone();
    match &target {
        Target::Node(address) => pass(caller, TcpStream::connect(address).await?, &target, state).await,
        Target::Postgres(socket) => pass(caller, UnixStream::connect(socket).await?, &target, state).await,
    }
}

async fn pass(
    mut caller: TcpStream,
    mut server: impl AsyncRead + AsyncWrite + Unpin,
    target: &Target,
    state: &State,
) -> io::Result<()> {
    let (mut asked, mut replied, mut write) = (vec![0; CHUNK_BYTES], vec![0; CHUNK_BYTES], None);
    loop {
        let (is_request, length) = tokio::select! {
            length = caller.read(&mut asked) => (true, length?),
            length = server.read(&mut replied) => (false, length?),
        };
        drop(state.passage.read().await);
        if length == 0 {
            return Ok(());
        } else if is_request {
            if write.is_none() && state.trap.lock().unwrap().is_some() {
                write = target.write_in(&asked[..length]);
            }
            server.write_all(&asked[..length]).await?;
        } else {
            if let Some(id) = write.take_if(|_| target.ends_write(&replied[..length]))
                && let Some(trap) = state.trap.lock().unwrap().take()
            {
                return trap.send(id).map_err(|_| io::ErrorKind::BrokenPipe.into());
            }
            caller.write_all(&replied[..length]).await?;
        }
    }
}
