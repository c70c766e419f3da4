//! What is particular to Envoy: its configuration and reloads, and faults under load.

mod deployment;
mod faults;
mod fleet;
mod reloads;

use keygate_testkit::envoy::{Bootstrap, Envoy};
use keygate_testkit::upstream::Upstream;
use keygate_testkit::{Key, Plane, Request, Value};

fn bootstrap(plane: &Plane, filter: Value) -> Bootstrap {
    let mut bootstrap = Bootstrap::new(plane, &filter, Upstream::start().port, &[]);
    bootstrap.balance_exactly();
    bootstrap
}

fn call(key: &Key) -> Request {
    Request::get("/").key(key)
}

/// Waits until a run of requests, long enough to meet both workers, all get this status.
#[track_caller]
fn await_status(envoy: &Envoy, request: &Request, status: u16) {
    keygate_testkit::wait_until("the verdict to change", || {
        (0..4).all(|_| envoy.send(request.clone()).status == status)
    });
}
