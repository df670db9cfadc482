//! Resolving origins with chosen DNS servers.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;

use hickory_resolver::proto::op::{Message, ResponseCode};
use hickory_resolver::proto::rr::{RData, Record, RecordType};
use parking_lot::Mutex;

use super::*;

/// Gives its addresses for every name but those that begin with `absent` or `silent`.
pub(super) struct NameServer {
    pub(super) address: SocketAddr,
    asked: Arc<Mutex<Vec<String>>>,
}

impl NameServer {
    pub(super) fn start_on(address: &str, answers: &[&str], ttl_s: u32) -> Self {
        let socket = UdpSocket::bind(address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let server = Self { address: socket.local_addr().unwrap(), asked: Arc::default() };
        let answers: Vec<_> =
            answers.iter().map(|text| RData::from(text.parse::<IpAddr>().unwrap())).collect();
        let asked = server.asked.clone();
        std::thread::spawn(move || {
            let mut packet = [0; 1500];
            while let Ok((length, peer)) = socket.recv_from(&mut packet) {
                let mut message = Message::from_vec(&packet[..length]).unwrap().into_response();
                let (name, kind) = (message.queries[0].name().clone(), message.queries[0].query_type());
                asked.lock().extend((kind == RecordType::A).then(|| name.to_string()));
                if name.to_string().starts_with("silent") {
                    continue;
                } else if name.to_string().starts_with("absent") {
                    message.metadata.response_code = ResponseCode::NXDomain;
                } else {
                    let fitting = answers.iter().filter(|data| data.record_type() == kind);
                    message.add_answers(
                        fitting.map(|data| Record::from_rdata(name.clone(), ttl_s, data.clone())),
                    );
                }
                message.metadata.recursion_available = true;
                socket.send_to(&message.to_vec().unwrap(), peer).unwrap();
            }
        });
        server
    }

    fn times_asked_for(&self, name: &str) -> usize {
        self.asked.lock().iter().filter(|asked| asked.starts_with(name)).count()
    }
}

fn resolving_with(server: &NameServer) -> Setup {
    Setup::new().flags(["--dns", &server.address.to_string()])
}

fn ask_for(net: &Scenario, name: &str) -> Answer {
    net.connect().ask(Ask::get(&url_of(name, &net.origin, "/")))
}

#[test]
fn an_answer_serves_every_shard_and_the_hosts_file_comes_first() {
    let server = NameServer::start_on("127.0.0.1:0", &["127.0.0.1"], 3600);
    let net = with_names(resolving_with(&server), "Listed.Test.").forward_to(Reply::ok("a").then_close());
    for name in ["origin.test", "listed.test"].repeat(8) {
        ask_for(&net, name).assert_body("a");
    }
    assert_eq!((server.times_asked_for("listed"), net.metrics().count("dns_lookups_total")), (0, 1));
}

#[test]
fn a_name_is_asked_for_again_when_its_ttl_has_passed() {
    let server = NameServer::start_on("127.0.0.1:0", &["127.0.0.1"], 1);
    let net = resolving_with(&server).forward_to(Reply::ok("a").then_close());
    eventually("the name is asked for again", || {
        ask_for(&net, "origin.test").assert_body("a");
        server.times_asked_for("origin") >= 2
    });
}

#[test]
fn a_dead_address_is_passed_over() {
    let server = NameServer::start_on("127.0.0.1:0", &["127.0.0.9", "127.0.0.1"], 3600);
    ask_for(&resolving_with(&server).forward_to(Reply::ok("a")), "origin.test").assert_body("a");
}

#[test]
fn an_unknown_name_and_a_silent_server_each_give_their_cause() {
    let server = NameServer::start_on("127.0.0.1:0", &[], 3600);
    let patient = resolving_with(&server).forward_to(Reply::ok("a"));
    assert!(ask_for(&patient, "absent.test").assert_status(502).text().contains("no address"));
    let hasty = resolving_with(&server).toml("timeouts.dns = '200ms'").forward_to(Reply::ok("a"));
    assert!(ask_for(&hasty, "silent.test").assert_status(504).text().contains("timeouts.dns"));
}
