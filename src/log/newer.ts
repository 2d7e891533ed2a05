import type { Files } from '../io/files.js';
import { ignoreUnlessNewer } from '../util/format.js';
import type { StoredLog } from './layout.js';
import { LogReader } from './reader.js';

/**
 * Fails if a newer Forebay wrote any of the log, and ignores every other problem. Call it before a change that is made
 * without reading the log first, such as fencing its owner or discarding it.
 */
export async function refuseNewerLog(files: Files, log: StoredLog): Promise<void> {
  try {
    for await (const finding of new LogReader(files, log).read())
      if (finding.kind === 'segment') await finding.segment.file.close();
  } catch (error) {
    ignoreUnlessNewer(error);
  }
}
