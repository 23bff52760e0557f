//! What can be learnt about the server from its socket.

use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::{PORT, SUPERUSER};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
const PROTOCOL_3: u32 = 3 << 16;
const TERMINATE: &[u8] = b"X\0\0\0\x04";
/// The error field for SQLSTATE 57P03: starting up, recovering or shutting down.
const CANNOT_CONNECT_NOW: &[u8] = b"\0C57P03\0";

/// `None` if nothing listens.
pub fn connect(socket_folder: &Path) -> Result<Option<UnixStream>> {
    let socket = socket_folder.join(format!(".s.PGSQL.{PORT}"));
    match UnixStream::connect(&socket) {
        Ok(stream) => Ok(Some(stream)),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => Ok(None),
        Err(error) => Err(error).with_context(|| format!("cannot connect to {}", socket.display())),
    }
}

/// Decides as `pg_isready` does: a refusal other than 57P03, such as "too many clients", means that the server is up.
pub fn is_ready(socket_folder: &Path) -> Result<bool> {
    let Some(stream) = connect(socket_folder)? else { return Ok(false) };
    Ok(match send_startup_message(stream) {
        Ok(answer) => is_ready_answer(&answer),
        Err(error) => {
            tracing::debug!(%error, "the private Postgres does not answer yet");
            false
        }
    })
}

fn send_startup_message(mut stream: UnixStream) -> io::Result<Vec<u8>> {
    stream.set_read_timeout(Some(ANSWER_TIMEOUT))?;
    stream.set_write_timeout(Some(ANSWER_TIMEOUT))?;
    let parameters = format!("user\0{SUPERUSER}\0database\0postgres\0\0");
    let length = 8 + parameters.len() as u32;
    stream.write_all(
        &[&length.to_be_bytes(), &PROTOCOL_3.to_be_bytes(), parameters.as_bytes(), TERMINATE].concat(),
    )?;
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer)?;
    Ok(answer)
}

fn is_ready_answer(answer: &[u8]) -> bool {
    !answer.is_empty() && !answer.windows(CANNOT_CONNECT_NOW.len()).any(|field| field == CANNOT_CONNECT_NOW)
}

/// The listener's pid as our own pid namespace numbers it, or 0 if it is outside. `None` where the kernel
/// cannot tell; gVisor answers with the caller's pid.
#[cfg(target_os = "linux")]
pub fn listener_pid(stream: &UnixStream) -> Result<Option<i32>> {
    use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};

    let pid = getsockopt(stream, PeerCredentials).context("cannot ask who listens on the socket")?.pid();
    Ok((pid != nix::unistd::getpid().as_raw()).then_some(pid))
}

#[cfg(not(target_os = "linux"))]
pub fn listener_pid(_: &UnixStream) -> Result<Option<i32>> {
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_server_is_ready_and_a_recovering_one_is_not() {
        assert!(is_ready_answer(b"R\0\0\0\x08\0\0\0\0"));
        assert!(is_ready_answer(b"E\0\0\0\x13SFATAL\0C53300\0\0"));
        assert!(!is_ready_answer(b"E\0\0\0\x13SFATAL\0C57P03\0\0"));
        assert!(!is_ready_answer(b""));
    }
}
