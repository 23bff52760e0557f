//! A mixed load through three nodes while things break. `FAULTS` says how many, and `FAULT_SEED` which.
//!
//! The seed fixes the faults and each client's choices, but not how they interleave.

mod fleet;
mod invariants;
mod load;
mod postgres;
mod relay;

use std::time::{Duration, Instant};

use futures::future::join_all;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use self::fleet::{Fault, Fleet, NODES};
use self::load::Load;
use crate::harness::{number_from_environment, wait_until};

const CLIENTS: usize = 16;
/// Past the deadlines of a statement and of a write.
const LENGTH_MS_MAX: u64 = 4_500;

#[tokio::test]
async fn every_answered_write_is_there_exactly_once() {
    let seed = number_from_environment("FAULT_SEED", 1);
    let count = number_from_environment("FAULTS", Fault::ALL.len());
    println!("FAULT_SEED={seed} FAULTS={count}");
    let mut random = StdRng::seed_from_u64(seed);
    let mut fleet = Fleet::start().await;
    let (load, started) = (Load::new(fleet.clients()), Instant::now());

    let clients = join_all((0..CLIENTS).map(|_| load.run_client(StdRng::seed_from_u64(random.random()))));
    tokio::join!(clients, async {
        let mut round = Fault::ALL;
        for number in 0..count {
            let enough = load.answered_writes() + random.random_range(20..100);
            wait_until("writes are answered", async || load.answered_writes() >= enough).await;
            if number % round.len() == 0 {
                round.shuffle(&mut random);
            }
            let (fault, node) = (round[number % round.len()], random.random_range(0..NODES));
            println!("{:8.2?} {fault:?}, node {node}", started.elapsed());
            fleet.inflict(fault, node, Duration::from_millis(random.random_range(100..LENGTH_MS_MAX))).await;
            if fault.is_failover() {
                load.wait_for_a_write_on_each_node().await;
                invariants::checkpoints_go_on(&fleet).await;
            }
        }
        let enough = load.answered_writes() + 100;
        wait_until("writes are answered at the end", async || load.answered_writes() >= enough).await;
        load.stop();
    });

    println!("{:8.2?} {:#?}", started.elapsed(), load.tally.borrow());
    invariants::check(&fleet, &load.writes.take()).await;
}
