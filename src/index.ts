/** Forebay as a library. Everything that is exported here must keep working in every later release. */
import type { Agent, AgentOptions, Disk, DiskOptions } from './library/types.js';

export type * from './library/types.js';
export { ForebayError, IoError, UsageError } from './util/errors.js';

/**
 * Opens a disk as `forebay serve` does, but for this process alone and with no socket.
 * @param image a raw file, a block device or an NBD URI
 */
export async function openDisk(image: string, options: DiskOptions = {}): Promise<Disk> {
  return (await import('./library/disk.js')).open(image, options);
}

/** Starts what `forebay agent` runs, but leaves signals to the caller. Call it from the main thread. */
export async function startAgent(configFile: string, options: AgentOptions = {}): Promise<Agent> {
  return (await import('./library/agent.js')).start(configFile, options);
}
