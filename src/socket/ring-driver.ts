import { Opcode, type Ring, type RingCall } from '../io/ring.js';
import { addressOf } from '../io/syscalls.js';
import type { Driver, OnResult } from './driver.js';
import { MSG_NOSIGNAL, type Message } from './syscalls.js';
import { Watcher } from './watcher.js';

/** The kernel turns calls away only while it is short of memory. */
const SUBMIT_AGAIN_MS = 10;
const POLLIN = 1;

/** A socket has one of these for each kind of call, and uses it again and again. */
class SocketCall implements RingCall {
  readonly position = 0;
  address = 0n;
  length = 0;
  tag = 0;
  /** Keeps the memory from being collected while the kernel has its address. */
  memory: unknown;

  constructor(
    readonly opcode: number,
    readonly fd: number,
    readonly flags: number,
    readonly onResult: OnResult,
  ) {}

  pointAt(memory: unknown, address: bigint, length: number): void {
    this.memory = memory;
    this.address = address;
    this.length = length;
  }
}

/** Joins a ring to the event loop. The calls that all sockets make in one turn go to the kernel in one system call. */
class RingLoop {
  private readonly watcher: Watcher;
  private readonly waiting: SocketCall[] = [];
  /** The calls that are waiting or in flight, by tag. */
  private readonly calls: (SocketCall | undefined)[] = [];
  private readonly freeTags: number[] = [];
  private isKeptAlive = true;

  constructor(private readonly ring: Ring) {
    this.watcher = new Watcher(ring.fd, () => this.takeTurn());
    this.keepAliveIfBusy();
  }

  add(call: SocketCall): void {
    call.tag = this.freeTags.pop() ?? this.calls.length;
    this.calls[call.tag] = call;
    if (this.waiting.push(call) === 1) void Promise.resolve().then(this.submitSoon);
  }

  /**
   * Waits until this turn has made all its calls. Requests are answered in promise callbacks, and their replies are written
   * in a tick after those. So the submission comes in the second tick after them.
   */
  private readonly submitSoon = (): void => process.nextTick(this.submitInNextTick);
  private readonly submitInNextTick = (): void => process.nextTick(this.submit);

  private readonly submit = (): void => {
    const { waiting } = this;
    this.keepAliveIfBusy();
    while (waiting.length > 0) {
      const taken = this.ring.submit(waiting);
      if (taken === 0) return void setTimeout(this.submit, SUBMIT_AGAIN_MS);
      waiting.splice(0, taken);
    }
  };

  private takeTurn(): void {
    this.ring.takeResults(this.finish);
    // The sockets that have just become readable are received from now, and those receives end at once.
    this.submit();
    this.ring.takeResults(this.finish);
    this.keepAliveIfBusy();
  }

  private readonly finish = (tag: number, result: number): void => {
    const call = this.calls[tag]!;
    this.calls[tag] = call.memory = undefined;
    this.freeTags.push(tag);
    call.onResult(result);
  };

  private keepAliveIfBusy(): void {
    const isBusy = this.freeTags.length < this.calls.length;
    if (isBusy !== this.isKeptAlive) this.watcher.keepAlive((this.isKeptAlive = isBusy));
  }
}

let sharedLoop: RingLoop | undefined;

/** The driver of the `io_uring` engine. A call on a socket never waits in the submitting thread, so that is the main one. */
export class RingDriver implements Driver {
  private readonly loop: RingLoop;
  private readonly polling: SocketCall;
  private readonly receiving: SocketCall;
  private readonly sending: SocketCall;
  /** The last receive did not fill its buffer, so it has probably left nothing in the socket. */
  private isEmptied = true;

  /** @param ring the same for all sockets */
  constructor(ring: Ring, fd: number, onReceived: OnResult, onSent: OnResult) {
    this.loop = sharedLoop ??= new RingLoop(ring);
    this.polling = new SocketCall(Opcode.poll, fd, POLLIN, () => this.loop.add(this.receiving));
    this.receiving = new SocketCall(Opcode.receive, fd, 0, (result) => {
      this.isEmptied = result < this.receiving.length;
      onReceived(result);
    });
    this.sending = new SocketCall(Opcode.sendMessage, fd, MSG_NOSIGNAL, onSent);
  }

  /**
   * A receive that waits in the kernel ends as soon as one request has come. Writes would then arrive one by one, and few
   * would share a record. So an empty socket is only polled, and the receive in the next turn gets all that has come by then.
   */
  receive(buffer: Buffer): void {
    this.receiving.pointAt(buffer, addressOf(buffer), buffer.length);
    this.loop.add(this.isEmptied ? this.polling : this.receiving);
  }

  send(message: Message): void {
    this.sending.pointAt(message, message.address, 1);
    this.loop.add(this.sending);
  }

  close(): void {
    // The ring holds nothing of a socket that has no call under way.
  }
}
