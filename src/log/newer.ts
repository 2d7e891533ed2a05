import type { Files } from '../io/files.js';
import { ignoreUnlessNewer } from '../util/format.js';
import type { StoredLog } from './layout.js';
import { LogReader } from './reader.js';

/**
 * For one who is about to change something before reading the log, or without reading it. It only reads, and leaves
 * all that is wrong besides a newer format for that caller to find.
 */
export async function refuseNewerLog(files: Files, log: StoredLog): Promise<void> {
  try {
    for await (const finding of new LogReader(files, log).read())
      if (finding.kind === 'segment') await finding.segment.file.close();
  } catch (error) {
    ignoreUnlessNewer(error);
  }
}
