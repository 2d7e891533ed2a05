import koffi from 'koffi';

/**
 * Has Node's event loop call back for as long as a descriptor is ready, or has failed. koffi may yet change this part of
 * its interface, which is why package.json keeps it to one minor version.
 */
export class Watcher {
  private readonly handle: ReturnType<typeof koffi.node.poll>;
  private interest = { readable: true, writable: false };
  private isDue = false;
  private hasFailed = false;
  private isClosed = false;

  /** It begins by watching for something to read. */
  constructor(
    fd: number,
    private readonly onReady: () => void,
  ) {
    this.handle = koffi.node.poll(fd, this.schedule);
  }

  watch(readable: boolean, writable = false): void {
    if (readable === this.interest.readable && writable === this.interest.writable) return;
    this.interest = { readable, writable };
    this.applyInterest();
  }

  /** Sets whether the process waits for this descriptor before it exits, as it does at first. */
  keepAlive(isKept: boolean): void {
    if (isKept) this.handle.ref();
    else this.handle.unref();
  }

  /** Call this before the descriptor is closed. No callback comes afterwards. */
  close(): void {
    this.isClosed = true;
    this.handle.close();
  }

  private applyInterest(): void {
    if (this.isClosed) return;
    if (this.interest.readable || this.interest.writable) this.handle.start(this.interest, this.schedule);
    else this.handle.stop();
  }

  /**
   * Node runs no promise callbacks after a callback from koffi, so the work is done in an immediate instead.
   * @param status libuv's, although koffi's types say otherwise
   */
  private readonly schedule = (status: unknown): void => {
    this.hasFailed ||= status !== 0;
    if (!this.isDue) setImmediate(this.run);
    this.isDue = true;
  };

  private readonly run = (): void => {
    // libuv stops watching a socket that has failed, but that socket may still have bytes to read before its error.
    if (this.hasFailed) this.applyInterest();
    this.isDue = this.hasFailed = false;
    if (!this.isClosed) this.onReady();
  };
}
