import type { Handlers, RequestOf } from '../api/requests.js';
import type { Status } from '../api/status.js';
import { ignore } from '../util/errors.js';
import type { ProgressListener } from '../util/progress.js';
import type { Readings } from './metrics/readings.js';
import type { NbdService } from './platform/listeners.js';
import type { AgentListeners } from './platform/platform.js';

/**
 * A process that serves disks over NBD, takes commands on its admin socket and reports metrics.
 *
 * The two kinds differ in how they hold their disks. `StandaloneAgent` (`forebay serve`) holds one disk by a file lock, so
 * nobody can take that disk over, and a stop drains it. `ClusterAgent` (`forebay agent`) holds many disks by leases, and a
 * stop hands them to other hosts.
 *
 * @typeParam Released what a stop says about the disks that it has released
 */
export abstract class Agent<Released> {
  isStopping = false;
  /** Every agent takes these commands. A cluster's agent adds the others. */
  readonly handlers: Handlers;

  /** @param cluster the cluster's name, or null for `forebay serve` */
  protected constructor(
    cluster: string | null,
    readonly listeners: AgentListeners,
  ) {
    this.handlers = {
      identify: () => cluster,
      status: (request) => this.status(request),
      drain: (request, onProgress) => this.drain(request, onProgress),
    };
  }

  /** The sockets stay open while the disks are released, so that guests, commands and metrics go on meanwhile. */
  async stop(onProgress: ProgressListener = ignore): Promise<Released> {
    this.isStopping = true;
    const released = await this.releaseDisks(onProgress);
    await this.listeners.close();
    await this.closeStorage();
    return released;
  }

  /** Opens the sockets. Clients can connect from now on. */
  protected listen(nbd: NbdService): Promise<void> {
    const read = (): Readings => {
      const readings = this.read();
      return this.isStopping ? { ...readings, problems: ['it is stopping', ...readings.problems] } : readings;
    };
    return this.listeners.open({ ...nbd, handlers: this.handlers, read });
  }

  protected abstract read(): Readings;
  protected abstract status(request: RequestOf<'status'>): Promise<Status> | Status;
  protected abstract drain(request: RequestOf<'drain'>, onProgress: ProgressListener): Promise<number>;
  /** The first step of a stop. Afterwards this agent takes no more writes. */
  protected abstract releaseDisks(onProgress: ProgressListener): Promise<Released>;
  /** The last step of a stop. It gives up the locks, so the next start may follow at once. */
  protected abstract closeStorage(): Promise<void>;
}
