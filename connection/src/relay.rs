//! Hands sessions to sqlx: each connection that it makes to a port on loopback is joined to a new one.
//!
//! Any program on the machine can reach that port, so sqlx must give a random token as its user name.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use subtle::ConstantTimeEq;
use tokio::io::{AsyncWriteExt, copy, split};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

use crate::config::Config;
use crate::hosts::Hosts;
use crate::wire::read_counted;

const STARTUP_DEADLINE: Duration = Duration::from_secs(3);
/// Accepting fails when the process is out of files, and would at once fail again.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const AUTHENTICATION_OK: &[u8] = b"R\0\0\0\x08\0\0\0\0";
/// The SQLSTATE for "the client cannot establish a connection".
const CANNOT_CONNECT: &str = "08001";

struct Relay {
    hosts: Hosts,
    token: String,
}

/// Returns the address and the token.
pub async fn start(config: Config) -> io::Result<(SocketAddr, String)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let (address, token) = (listener.local_addr()?, hex::encode(rand::random::<[u8; 32]>()));
    tokio::spawn(accept(listener, Arc::new(Relay { hosts: Hosts::new(config), token: token.clone() })));
    Ok((address, token))
}

async fn accept(listener: TcpListener, relay: Arc<Relay>) {
    loop {
        match listener.accept().await {
            Ok((client, _)) => {
                let relay = relay.clone();
                tokio::spawn(async move {
                    // sqlx sees its connection end, and reports that to whoever was using it.
                    if let Err(error) = relay.serve(client).await {
                        tracing::debug!("a connection to the database ended: {error:#}");
                    }
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot open a connection to the database");
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

impl Relay {
    async fn serve(&self, mut client: TcpStream) -> Result<()> {
        client.set_nodelay(true)?;
        timeout(STARTUP_DEADLINE, self.check_token(&mut client)).await??;
        let (session, host) = match self.hosts.connect().await {
            Ok(found) => found,
            Err(error) => return Ok(client.write_all(&error_response(&error)).await?),
        };
        client.write_all(&[AUTHENTICATION_OK, &session.greeting].concat()).await?;

        // Either side's end closes both, so that a silent server keeps nothing open that sqlx has given up.
        let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
            (client.split(), split(session.stream));
        let exchange = async {
            tokio::select! {
                sent = copy(&mut from_client, &mut to_server) => sent,
                received = copy(&mut from_server, &mut to_client) => received,
            }
        };
        // A former primary may never answer, or answer from a history that was given up.
        tokio::select! {
            biased;
            () = self.hosts.primary.moved_from(host) => bail!("another host has become the primary"),
            copied = exchange => copied?,
        };
        Ok(())
    }

    async fn check_token(&self, client: &mut TcpStream) -> Result<()> {
        let mut startup = Vec::new();
        read_counted(client, &mut startup).await?;
        // After the length and the protocol's version come names and values, each ended by a zero.
        let texts = startup.get(8..).unwrap_or_default().split(|byte| *byte == 0);
        let user = texts.skip_while(|text| *text != b"user").nth(1).context("no user was named")?;
        ensure!(bool::from(user.ct_eq(self.token.as_bytes())), "the token is wrong");
        Ok(())
    }
}

fn error_response(error: &anyhow::Error) -> Vec<u8> {
    let fields = format!("SFATAL\0VFATAL\0C{CANNOT_CONNECT}\0M{error:#}\0\0");
    [b"E", &(fields.len() as u32 + 4).to_be_bytes()[..], fields.as_bytes()].concat()
}
