/** Wraps an agent's exports so that every request is counted and timed. */
import type { Connection, Exports } from '../../frontend/negotiation.js';
import { parsePeerExport } from '../../host/links.js';
import type { BlockDevice } from '../../io/block-device.js';
import type { Clock } from '../../util/clock.js';
import type { RequestCounts, Tallies, Tally } from './request-counts.js';

export function watchExports(clock: Clock, requests: RequestCounts, exports: Exports): Exports {
  return {
    ...exports,
    names: (...args) => exports.names(...args),
    async find(...args) {
      const found = await exports.find(...args);
      if (!found) return undefined;
      // Under `serve`, a disk's own name may look like a peer's export.
      const tallies = parsePeerExport(args[0])?.disk === found.name ? requests.peer : requests.guest;
      return { ...found, attach: (...given) => watchDevice(clock, tallies, found.attach(...given), given[0]) };
    },
  };
}

function watchDevice(clock: Clock, tallies: Tallies, device: BlockDevice, connection: Connection): BlockDevice {
  let isClosed = false;
  void connection.closed.then(() => (isClosed = true));

  /** Returns the device's own promise, so that no reply comes later or in another order. */
  function time<T>(tally: Tally, bytes: number, startedMs: number, request: Promise<T>): Promise<T> {
    request.then(
      () => tally.add(clock.nowMs() - startedMs, bytes),
      () => {
        tally.add(clock.nowMs() - startedMs, 0);
        // A dropped connection fails its requests just before it closes, and no client sees those errors.
        clock.after(0, () => isClosed || tally.errors++);
      },
    );
    return request;
  }

  return {
    sizeBytes: device.sizeBytes,
    concurrency: device.concurrency,
    read: (offset, length) => time(tallies.read, length, clock.nowMs(), device.read(offset, length)),
    write: (offset, data) => time(tallies.write, data.length, clock.nowMs(), device.write(offset, data)),
    zero: (offset, length) => time(tallies.zero, length, clock.nowMs(), device.zero(offset, length)),
    trim: (offset, length) => time(tallies.trim, length, clock.nowMs(), device.trim(offset, length)),
    flush: () => time(tallies.flush, 0, clock.nowMs(), device.flush()),
    extents: (offset, length, limit) => time(tallies.extents, 0, clock.nowMs(), device.extents(offset, length, limit)),
    close: () => device.close(),
  };
}
