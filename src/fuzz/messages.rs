//! What other processes say: clients and daemons on the control socket, `smartctl`, and browsers.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown};
use std::os::unix::net::UnixStream;
use std::time::SystemTime;

use hyper::header::HOST;

use super::bytes_of;
use super::specimen::{self, dirs, do_chores, host_on, options};
use crate::cli::report::{self, Subject};
use crate::cli::web::volumes::Heard;
use crate::cli::web::{page, server};
use crate::cli::{follow, metrics};
use crate::code::Code;
use crate::daemon::control::{Channel, Disk, Reply, Report, Request, Server};
use crate::daemon::events::EventTracker;
use crate::daemon::smart;
use crate::fs::Detail;
use crate::rules::Rule;
use crate::status::{AffectedFile, CatalogLoss, DamagedFile, JobState, Layout};
use crate::volume::Volume;

/// Less than a socket holds, so that nobody need be reading yet.
const MESSAGE_BYTES_MAX: usize = 64 << 10;

/// The end of a connection on which `message` has arrived, and the other end.
fn deliver(message: &[u8]) -> (Channel, UnixStream) {
    let (ours, mut theirs) = UnixStream::pair().expect("a pair of sockets");
    theirs.write_all(&message[..message.len().min(MESSAGE_BYTES_MAX)]).expect("room in the socket");
    theirs.shutdown(Shutdown::Write).expect("a connected socket");
    (Channel::new(ours), theirs)
}

/// Has a daemon answer each line. It has no mount, so it refuses any request that names a directory.
fn converse(requests: &[u8]) -> Vec<Vec<u8>> {
    let (_, host) = host_on(specimen::image());
    let volume = Volume::open(&host, &dirs(), options()).expect("the specimen opens");
    let server = Server::start(&volume, None).expect("a control socket");
    let mut replies = Vec::new();
    for request in requests.split_inclusive(|&byte| byte == b'\n').take(8) {
        let (line, mut client) = deliver(request);
        server.converse(line, true);
        client.set_nonblocking(true).expect("a socket");
        let _ = client.read_to_end(replies.push_mut(Vec::new()));
        if replies.last().is_some_and(|reply| reply.starts_with(br#"{"Started""#)) {
            do_chores(&volume, &*host);
        }
    }
    server.close().expect("the volume closes");
    replies
}

pub fn requests(input: &[u8]) -> bool {
    let is_readable = deliver(input).0.receive::<Request>(MESSAGE_BYTES_MAX as u64, None).is_ok();
    // A mount takes a hundred times as long.
    is_readable && converse(input).iter().all(|reply| reply.ends_with(b"\n"))
}

fn line(message: &impl serde::Serialize) -> Vec<u8> {
    [serde_json::to_vec(message).expect("JSON"), vec![b'\n']].concat()
}

pub fn request_seeds() -> Vec<Vec<u8>> {
    let recode = |spec| Request::recode(&Code::parse(spec).expect(spec));
    let rules = vec![Rule::Layout(Some(Layout::Whole)), Rule::Limit(Some(9000))];
    let conversations: [&[Request]; 9] = [
        &[Request::Status, Request::Identities, Request::Listing, Request::Sync, Request::Commit, Request::HasMount],
        &[Request::Scrub, Request::Job(1), Request::Job(2), Request::Status, Request::Import],
        &[Request::Pause, Request::Resume, Request::Cancel, Request::AwaitClose { stop: false }],
        &[Request::Cancel, recode("mirror:n=2"), Request::Remove(Disk::Index(3))],
        &[Request::Cancel, recode("vector:n=4,k=2,d=3")],
        &[Request::Replace { old: Disk::Path("/disk1".into()), new: "/new".into() }],
        &[Request::Where(2), Request::Rules(3), Request::SetRules(1, rules), Request::PathOf(4), Request::Defrag(1)],
        &[Request::CreateSnapshot(Some("second".into())), Request::ListSnapshots, Request::IsSame(2, 4)],
        &[
            Request::Diff("first".into(), None, Detail::Tops),
            Request::PriceSnapshots("first".into()),
            Request::HoldSnapshot("first".into(), false),
            Request::DeleteSnapshots("first".into()),
        ],
    ];
    conversations.map(|requests| requests.iter().flat_map(line).collect()).into()
}

/// A daemon's reply, shown in every way that the commands show it.
pub fn replies(input: &[u8]) -> bool {
    match deliver(input).0.receive_reply(None) {
        Ok(Reply::Status(report)) => {
            let status = report.status;
            let subject = status.mountpoint.clone().map_or(Subject::Unmounted, Subject::Mounted);
            let _ = EventTracker::default().news(&status, 10);
            let shown = report::render(&status, &subject).concat();
            assert!(!shown.contains(|c: char| c.is_control() && c != '\n'), "a daemon can drive a terminal");
            metrics::render(&[(status.clone(), subject)]);
            let last = Some((status, SystemTime::now()));
            let heard = Heard { mountpoint: "/pool".into(), error: None, unmounted: false, last };
            assert!(!page::render(&[heard]).expect("a page").contains("<zz"), "markup is not escaped");
        }
        Ok(Reply::Job(JobState::Running(job))) => drop(report::progress(&job)),
        Ok(Reply::Job(JobState::Ended(job))) => drop(follow::sentence(&job)),
        Ok(_) => {}
        Err(_) => return false,
    }
    true
}

pub fn reply_seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::from_iter(request_seeds().iter().flat_map(|requests| converse(requests)));
    let Ok(Reply::Status(report)) = serde_json::from_slice(&seeds[0]) else { panic!("no status") };
    let mut status = report.status;
    let markup = || "/<zz>".to_owned();
    status.damaged_files = vec![DamagedFile { path: markup(), ranges: vec![[1, 2]] }];
    status.catalog_loss = Some(CatalogLoss { time: 1, files: vec![AffectedFile { path: markup(), lost: markup() }] });
    status.notices.push(markup());
    status.mountpoint = Some(markup());
    let reading = smart::parse(0, &smart_seeds()[0][1..]).reading.expect("a reading");
    let disk = &mut status.disks[0];
    (disk.smart, disk.smart_error, disk.path) = (Some(reading.smart), Some(markup()), markup());
    (disk.hardware.model, disk.hardware.serial) = (Some(markup()), Some(markup()));
    seeds.push(line(&Reply::Status(Report { status, stopping: false }.into())));
    seeds
}

/// The exit status of `smartctl`, and its output.
pub fn smart(input: &[u8]) -> bool {
    let Some(answer) = input.split_first().map(|(&code, json)| smart::parse(code.into(), json)) else { return false };
    let shown = [answer.model, answer.serial, answer.reading.as_ref().err().map(ToString::to_string)];
    assert!(!shown.iter().flatten().any(|text| text.contains(char::is_control)), "a drive can drive a terminal");
    answer.reading.is_ok()
}

pub fn smart_seeds() -> Vec<Vec<u8>> {
    let reports = [
        r#"{"model_name":"WDC WD40EFRX","serial_number":"WD-1","smart_status":{"passed":true},
        "temperature":{"current":31},"power_on_time":{"hours":9},"ata_smart_attributes":{"table":[
        {"id":5,"name":"Reallocated_Sector_Ct","raw":{"value":8,"string":"8 (0 1)"}},
        {"id":197,"name":"Current_Pending_Sector","raw":{"value":1}},{"id":198,"raw":{"value":2}}]}}"#,
        r#"{"nvme_smart_health_information_log":{"temperature":40,"power_on_hours":7,"media_errors":0,
        "percentage_used":3,"available_spare":100}}"#,
        r#"{"scsi_model_name":"ST4000","scsi_grown_defect_list":2,"scsi_pending_defects":{"count":1},
        "scsi_error_counter_log":{"read":{"total_uncorrected_errors":1},"write":{"total_uncorrected_errors":2}}}"#,
    ];
    reports.map(|json| [b"\0", json.as_bytes()].concat()).into()
}

/// The target of an HTTP request, and each of its `Host` headers, a line each.
pub fn host(input: &[u8]) -> bool {
    let mut lines = input.split(|&byte| byte == b'\n');
    let request = hyper::Request::get(lines.next().unwrap_or_default());
    let Ok(request) = lines.fold(request, |request, host| request.header(HOST, host)).body(()) else { return false };
    let is_meant = server::is_meant(&["localhost".into()], &request, Ipv4Addr::LOCALHOST.into());
    for host in request.headers().get_all(HOST).iter().filter(|_| is_meant) {
        let host = String::from_utf8_lossy(host.as_bytes()).to_lowercase();
        let name = host.split([':', ']']).next().unwrap_or_default().trim().trim_matches(['[', '.']);
        assert!(["localhost", "127.0.0.1"].contains(&name), "{host:?} passes for this server");
    }
    is_meant
}

pub fn host_seeds() -> Vec<Vec<u8>> {
    bytes_of(["/\nlocalhost:8437", "/metrics\n127.0.0.1", "http://LOCALHOST./\n[127.0.0.1]:1\nlocalhost"])
}
