//! What a C library would otherwise provide: the entry point and the memory functions.

use core::arch::global_asm;

#[cfg(target_arch = "x86_64")]
global_asm!(".globl _start", "_start:", "mov rdi, [rsp]", "and rsp, -16", "call {}", sym start);
#[cfg(target_arch = "aarch64")]
global_asm!(".globl _start", "_start:", "ldr x0, [sp]", "bl {}", sym start);

/// Any argument means that the socket is standard input: gVisor passes on nothing else.
extern "C" fn start(argument_count: usize) -> ! {
    crate::main(argument_count > 1)
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    crate::sys::exit(101)
}

#[unsafe(no_mangle)]
extern "C" fn rust_eh_personality() {}

#[unsafe(no_mangle)]
unsafe extern "C" fn memcpy(to: *mut u8, from: *const u8, length: usize) -> *mut u8 {
    for index in 0..length {
        // SAFETY: the compiler calls this with two valid ranges. Volatile access keeps it from
        // turning the loop back into a call to this function.
        unsafe { to.add(index).write_volatile(from.add(index).read()) };
    }
    to
}

#[unsafe(no_mangle)]
unsafe extern "C" fn memset(to: *mut u8, byte: i32, length: usize) -> *mut u8 {
    for index in 0..length {
        // SAFETY: as for `memcpy`, with one range.
        unsafe { to.add(index).write_volatile(byte as u8) };
    }
    to
}

#[unsafe(no_mangle)]
unsafe extern "C" fn memcmp(first: *const u8, second: *const u8, length: usize) -> i32 {
    // SAFETY: as for `memcpy`.
    let pair = |index| unsafe { (first.add(index).read_volatile(), second.add(index).read()) };
    let mut differences = (0..length).map(pair).map(|(a, b)| i32::from(a) - i32::from(b));
    differences.find(|difference| *difference != 0).unwrap_or(0)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn bcmp(first: *const u8, second: *const u8, length: usize) -> i32 {
    // SAFETY: the compiler calls both with the same kind of ranges.
    unsafe { memcmp(first, second, length) }
}
