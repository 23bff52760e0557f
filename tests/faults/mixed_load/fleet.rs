//! Three nodes, each between two relays, and what can go wrong with them.

use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::json;
use tokio::time::sleep;

use super::load::SEATS;
use super::postgres::Postgres;
use super::relay::{Relay, Target};
use crate::harness::{Client, Fields, Ledger, Node, wait_until};

pub const NODES: usize = 3;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    KillNode,
    PauseNode,
    CrashPostgres,
    CutDatabaseConnections,
    SilenceDatabase,
    LoseReplyToCommit,
    CutClientConnections,
    LoseAnswerToWrite,
}

impl Fault {
    pub const ALL: [Fault; 8] = [
        Fault::KillNode,
        Fault::PauseNode,
        Fault::CrashPostgres,
        Fault::CutDatabaseConnections,
        Fault::SilenceDatabase,
        Fault::LoseReplyToCommit,
        Fault::CutClientConnections,
        Fault::LoseAnswerToWrite,
    ];
}

/// Nodes come first, so that they stop before Postgres does.
pub struct Fleet {
    members: Vec<Member>,
    /// Reaches Postgres with no relay.
    pub ledger: Ledger,
    pub postgres: Postgres,
    api_key: String,
}

struct Member {
    node: Node,
    ledger: Ledger,
    front: Relay,
    back: Relay,
}

impl Fleet {
    pub async fn start() -> Fleet {
        let postgres = Postgres::start();
        let ledger = Ledger::without_database().with("DATABASE_URL", postgres.url().as_str());
        let brand = ledger.run(&["brand", "create", "acme", "--name", "Acme"]).await.expect(0);
        let mut members = Vec::new();
        for _ in 0..NODES {
            let (back, url) = (Relay::to(Target::Postgres(postgres.socket())).await, postgres.url());
            let url = format!("postgres://{}@{}{}?sslmode=disable", url.username(), back.address, url.path());
            let ledger = ledger.with("DATABASE_URL", &url).with("LEDGER_RATE_LIMITS", "off");
            let node = ledger.serve().await;
            members.push(Member {
                front: Relay::to(Target::Node(node.address().to_owned())).await,
                node,
                ledger,
                back,
            });
        }
        let fleet = Fleet { members, ledger, postgres, api_key: brand.text("api_key").to_owned() };
        fleet.clients()[0].add_product("editor", json!({"default_seat_limit": SEATS})).await;
        fleet
    }

    /// One for each node, with the brand's API key. They go on working when a node is replaced.
    pub fn clients(&self) -> Vec<Client> {
        let urls = self.members.iter().map(|member| format!("http://{}/api/v1", member.front.address));
        urls.map(|url| Client::new(&url).with_api_key(&self.api_key)).collect()
    }

    /// Returns when the cause is gone, which can be well before the nodes have recovered.
    pub async fn inflict(&mut self, fault: Fault, node: usize, length: Duration) {
        let Member { node, ledger, front, back } = &mut self.members[node];
        match fault {
            Fault::KillNode => {
                node.kill();
                // A relay must not lead to a port that another test may take.
                front.redirect(Target::Node(String::new()));
                *node = ledger.serve().await;
                front.redirect(Target::Node(node.address().to_owned()));
            }
            Fault::PauseNode => {
                let _pause = Pause::of(node.pid());
                sleep(length).await;
            }
            Fault::CrashPostgres => self.postgres.crash().await,
            Fault::CutDatabaseConnections => back.cut(),
            Fault::SilenceDatabase => {
                let _silence = back.silence().await;
                sleep(length).await;
            }
            Fault::LoseReplyToCommit => lose_a_committed_write(back, &self.postgres).await,
            Fault::CutClientConnections => front.cut(),
            Fault::LoseAnswerToWrite => lose_a_committed_write(front, &self.postgres).await,
        }
    }
}

/// Loses replies until one was to a write that is in the log: others were refused or met a conflict.
async fn lose_a_committed_write(relay: &Relay, postgres: &Postgres) {
    let (mut connection, sql) =
        (postgres.connect().await, "SELECT EXISTS (SELECT FROM events WHERE metadata->>'request_id' = $1)");
    wait_until("a committed write loses its reply", async || {
        let id = relay.lose_a_reply().await.to_string();
        sqlx::query_scalar(sql).bind(id).fetch_one(&mut connection).await.unwrap()
    })
    .await;
}

/// Ends when dropped, so that a failed test leaves no stopped process.
struct Pause(Pid);

impl Pause {
    fn of(pid: Pid) -> Pause {
        kill(pid, Signal::SIGSTOP).unwrap();
        Pause(pid)
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        kill(self.0, Signal::SIGCONT).ok();
    }
}
