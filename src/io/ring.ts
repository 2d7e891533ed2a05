/**
 * An io_uring: two queues in memory that the process shares with the kernel, one for calls and one for their results.
 * It uses only what Linux 6.1 has. The layouts and numbers are those of `linux/io_uring.h`.
 */
import { ringCalls } from './syscalls.js';

export const Opcode = { poll: 6, sendMessage: 9, read: 22, receive: 27 };

/** Whoever submits a call keeps its memory alive and untouched until the call's result has come. */
export interface RingCall {
  readonly opcode: number;
  readonly fd: number;
  readonly address: bigint;
  readonly length: number;
  /** The place in a file. It is 0 for a socket. */
  readonly position: number;
  /** The flags of the system call that the opcode stands for. */
  readonly flags: number;
  /** Comes back with the result. */
  readonly tag: number;
}

const CALL_BYTES = 64;
const RESULT_WORDS = 4;
/** A call that is refused does not hold back those behind it, and a result does not interrupt a running thread. */
const SUBMIT_ALL_AND_COOPERATE = 0x80 | 0x100;
const CALLS_OFFSET = 0x1000_0000;
const RESULTS_OVERFLOWED = 2;

/** The words of `struct io_uring_params`. From `callsHead` on, each holds the offset of that field in the shared memory. */
const Parameter = {
  resultEntries: 1,
  flags: 2,
  callsHead: 10,
  callsTail: 11,
  state: 14,
  callOrder: 16,
  resultsHead: 20,
  resultsTail: 21,
  results: 25,
};

/** A ring stays open for as long as the process lives. */
export class Ring {
  readonly fd: number;
  /** The queues' indexes, and the results. `Atomics` gives the memory barriers that the indexes need on arm64. */
  private readonly words: Uint32Array;
  private readonly calls: DataView;
  /** Where each field is in `words`. */
  private readonly at: typeof Parameter;
  private readonly resultEntries: number;

  /** @param entries how many calls can be submitted at once, as a power of two. Any number may be in flight. */
  constructor(readonly entries: number) {
    const parameters = new Uint32Array(30);
    parameters[Parameter.flags] = SUBMIT_ALL_AND_COOPERATE;
    this.fd = ringCalls.setUp(entries, parameters);
    const places = Object.entries(Parameter).map(([name, word]) => [name, parameters[word]! / 4]);
    this.at = Object.fromEntries(places) as typeof Parameter;
    this.resultEntries = parameters[Parameter.resultEntries]!;
    const words = Math.max(this.at.callOrder + entries, this.at.results + this.resultEntries * RESULT_WORDS);
    this.words = new Uint32Array(ringCalls.map(this.fd, 0, 4 * words));
    this.calls = new DataView(ringCalls.map(this.fd, CALLS_OFFSET, entries * CALL_BYTES));
    for (let slot = 0; slot < entries; slot++) this.words[this.at.callOrder + slot] = slot;
  }

  /**
   * Submits calls on this thread, and gives how many of the first ones the kernel took. The kernel carries out as much of
   * a call as it can before this returns. So never give it a call on a file, which could wait for a device that hangs.
   */
  submit(calls: readonly RingCall[]): number {
    const count = this.describe(calls);
    ringCalls.enter(this.fd, count);
    return count - this.withdraw();
  }

  /** Like `submit`, but on a thread of the pool, which then waits for all their results unless a signal interrupts it. */
  async submitAndWait(calls: readonly RingCall[]): Promise<number> {
    const count = this.describe(calls);
    await ringCalls.enterAndWait(this.fd, count, count);
    return count - this.withdraw();
  }

  waitFor(results: number): Promise<void> {
    return ringCalls.enterAndWait(this.fd, 0, results);
  }

  /** Passes on the results that have come, and gives their number. A result is a count of bytes or a negative errno. */
  takeResults(use: (tag: number, result: number) => void): number {
    const { words, at } = this;
    const head = words[at.resultsHead]!;
    const count = (Atomics.load(words, at.resultsTail) - head) >>> 0;
    for (let taken = 0; taken < count; taken++) {
      const word = at.results + ((head + taken) & (this.resultEntries - 1)) * RESULT_WORDS;
      const tag = words[word]!;
      const result = words[word + 2]! | 0;
      Atomics.store(words, at.resultsHead, head + taken + 1);
      use(tag, result);
    }
    // The kernel keeps the results that did not fit, and moves them into the queue at the next call.
    if (Atomics.load(words, at.state) & RESULTS_OVERFLOWED) ringCalls.enter(this.fd, 0);
    return count;
  }

  private describe(calls: readonly RingCall[]): number {
    const { words, calls: view } = this;
    const tail = words[this.at.callsTail]!;
    const count = Math.min(calls.length, this.entries);
    for (let index = 0; index < count; index++) {
      const { opcode, fd, address, length, position, flags, tag } = calls[index]!;
      const at = ((tail + index) & (this.entries - 1)) * CALL_BYTES;
      view.setUint8(at, opcode);
      view.setInt32(at + 4, fd, true);
      view.setUint32(at + 8, position >>> 0, true);
      view.setUint32(at + 12, Math.floor(position / 2 ** 32), true);
      view.setBigUint64(at + 16, address, true);
      view.setUint32(at + 24, length, true);
      view.setUint32(at + 28, flags, true);
      view.setUint32(at + 32, tag, true);
    }
    Atomics.store(words, this.at.callsTail, tail + count);
    return count;
  }

  /** Takes back the calls that the kernel has left in the queue, as it does when it is short of memory. Gives their number. */
  private withdraw(): number {
    const { words, at } = this;
    const head = Atomics.load(words, at.callsHead);
    return (Atomics.exchange(words, at.callsTail, head) - head) >>> 0;
  }
}
