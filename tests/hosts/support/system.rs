//! Changes to the current process that cannot be taken back, and so are for children only.

#![allow(unsafe_code)]

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc;
use std::{fs, io, mem, ptr, thread};

use libc::{c_int, c_long, sock_filter};
use rustix::process::{Resource, Rlimit, Uid, geteuid, getrlimit, setrlimit};

/// Sets the soft limit, as far as the hard one allows.
pub fn limit(resource: Resource, value: u64) {
    let maximum = getrlimit(resource).maximum;
    let current = Some(value.min(maximum.unwrap_or(u64::MAX)));
    setrlimit(resource, Rlimit { current, maximum }).unwrap();
}

/// Holds for this thread, and the threads that it starts.
pub fn give_up_root() {
    if geteuid().is_root() {
        // Locked memory is counted by user, so each child takes an id of its own.
        let user = Uid::from_raw(40_000 + std::process::id() % 20_000);
        rustix::thread::set_thread_uid(user).unwrap();
    }
}

/// The id and the `/proc` directory of each thread but this one.
pub fn other_threads() -> Vec<(i32, PathBuf)> {
    let own = rustix::thread::gettid().as_raw_nonzero().get();
    let entries = fs::read_dir("/proc/self/task").unwrap().map(Result::unwrap);
    let threads = entries.map(|entry| {
        let id: i32 = entry.file_name().to_str().unwrap().parse().unwrap();
        (id, entry.path())
    });
    threads.filter(|&(id, _)| id != own).collect()
}

/// Gives `signal` a handler without `SA_RESTART`, and returns how often that has run.
pub fn count_signals(signal: c_int) -> &'static AtomicU64 {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    extern "C" fn handle(_: c_int) {
        COUNT.fetch_add(1, Ordering::Relaxed);
    }
    // SAFETY: zeros are a valid `sigaction`, and the handler touches only an atomic.
    let status = unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = handle as *const () as usize;
        libc::sigaction(signal, &action, ptr::null_mut())
    };
    assert_eq!(status, 0);
    &COUNT
}

/// Does nothing if this process no longer has that thread.
pub fn signal_thread(thread: i32, signal: c_int) {
    // SAFETY: the call takes no pointers.
    unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), thread, signal) };
}

/// An intercepted system call. The length and the offset are those of a `pread` or a `pwrite`.
pub struct Call {
    pub bytes: u64,
    pub offset: u64,
    /// The flags of an `openat`.
    pub open_flags: c_int,
    /// The id of the thread that made it.
    pub thread: u32,
}

pub enum Answer {
    Proceed,
    Fail(c_int),
    /// A `pread` or a `pwrite` stops after this many bytes.
    Shorten(u64),
}

/// Lets `decide` answer these system calls, for this thread and the threads that it starts.
///
/// An ordinary filter gives one answer for ever. This one can fail a call just once.
pub fn intercept(calls: &[c_long], mut decide: impl FnMut(Call) -> Answer + Send + 'static) {
    let (sender, receiver) = mpsc::channel();
    // It starts first, so that its own calls are not filtered.
    thread::spawn(move || {
        let listener = receiver.recv().unwrap();
        loop {
            answer_one(&listener, &mut decide);
        }
    });

    let instruction =
        |code: u32, jt: usize, k| sock_filter { code: code as u16, jt: jt as u8, jf: 0, k };
    let mut program = vec![instruction(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0)];
    for (at, &call) in calls.iter().enumerate() {
        program.push(instruction(libc::BPF_JMP | libc::BPF_JEQ, calls.len() - at, call as u32));
    }
    program.push(instruction(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW));
    program.push(instruction(libc::BPF_RET, 0, libc::SECCOMP_RET_USER_NOTIF));
    let program = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };

    rustix::thread::set_no_new_privs(true).unwrap();
    let (mode, flags) = (libc::SECCOMP_SET_MODE_FILTER, libc::SECCOMP_FILTER_FLAG_NEW_LISTENER);
    // SAFETY: the program outlives the call, which returns a descriptor that nothing else owns.
    let listener = unsafe {
        let listener = libc::syscall(libc::SYS_seccomp, mode, flags, &raw const program);
        assert!(listener >= 0, "cannot install a filter: {}", io::Error::last_os_error());
        OwnedFd::from_raw_fd(listener as c_int)
    };
    sender.send(listener).unwrap();
}

fn answer_one(listener: &OwnedFd, decide: &mut impl FnMut(Call) -> Answer) {
    // SAFETY: zeros are a valid notice, and it is the type that this request fills in.
    let notice = unsafe {
        let mut notice: libc::seccomp_notif = mem::zeroed();
        if libc::ioctl(listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_RECV, &raw mut notice) != 0 {
            return thread::yield_now();
        }
        notice
    };
    let (number, [file, buffer, bytes, offset, ..]) = (notice.data.nr.into(), notice.data.args);
    let mut response = libc::seccomp_notif_resp { id: notice.id, val: 0, error: 0, flags: 0 };
    match decide(Call { bytes, offset, open_flags: bytes as c_int, thread: notice.pid }) {
        Answer::Proceed => response.flags = libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32,
        Answer::Fail(errno) => response.error = -errno,
        Answer::Shorten(count) => {
            assert!([libc::SYS_pread64, libc::SYS_pwrite64].contains(&number));
            // Direct I/O moves whole blocks, whatever count is then reported.
            let moved = count.next_multiple_of(4096).min(bytes);
            // SAFETY: this is the start of the transfer that the caller asked for, in the same
            // process, and the caller keeps its buffer until it is answered.
            match unsafe { libc::syscall(number, file, buffer, moved, offset) } {
                -1 => response.error = -io::Error::last_os_error().raw_os_error().unwrap(),
                moved => response.val = moved.min(count as i64),
            }
        }
    }
    // SAFETY: the response is the type that this request reads.
    unsafe { libc::ioctl(listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND, &raw mut response) };
}
