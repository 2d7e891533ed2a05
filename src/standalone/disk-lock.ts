import type { Environment } from '../io/environment.js';
import type { Lock } from '../io/files.js';
import { lockDisk, type DiskLocation } from '../staging/location.js';
import { ForebayError, ignore } from '../util/errors.js';

/**
 * A standalone disk's lock in its catalog. On NFS it is lost, along with the image's locks, when the client's lease
 * expires.
 */
export class DiskLock implements Lock {
  private constructor(
    private readonly env: Environment,
    private readonly location: DiskLocation,
    private held: Lock | undefined,
  ) {}

  static async take(env: Environment, location: DiskLocation): Promise<DiskLock> {
    return new DiskLock(env, location, await lockDisk(env, location));
  }

  /**
   * Call this once the disk is open. It returns a function that takes the lock again. That function fails if another
   * process has served, recovered or discarded the disk meanwhile, because this process's log would then overwrite newer
   * data.
   * @param onReplaced is told of that failure, which is final
   */
  async prepareToRetake(onReplaced: (cause: string) => void): Promise<() => Promise<void>> {
    const own = await this.readOwnership();
    return async () => {
      await this.release().catch(ignore);
      this.held = await lockDisk(this.env, this.location);
      if ((await this.readOwnership()) === own) return;
      const cause = `another process has had disk ${this.location.name} while this one's locks were lost`;
      onReplaced(cause);
      await this.release();
      throw new ForebayError(cause);
    };
  }

  async release(): Promise<void> {
    const { held } = this;
    this.held = undefined;
    await held?.release();
  }

  private async readOwnership(): Promise<string> {
    const record = (await this.location.catalog.read(this.location.key))?.record;
    return JSON.stringify([record?.id, record?.owner, record?.epochs.at(-1)?.key]);
  }
}
