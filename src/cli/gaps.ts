/** Output for an answer with gaps, because a record could not be read or a host was silent. */
import { failIfIncomplete, type Gaps } from '../storage/unread.js';
import { report } from './output.js';

/** Prints what is known, and then fails if entries may be missing from it. JSON gets a field for each kind of gap that there is. */
export function reportWithGaps(
  options: { json?: boolean },
  { unread = [], silentHosts = [] }: Partial<Gaps>,
  value: object,
  text: string,
): void {
  const gaps = { ...(unread.length > 0 && { unread }), ...(silentHosts.length > 0 && { silentHosts }) };
  report(options, { ...value, ...gaps }, [text, ...describeSilence(silentHosts)].join('\n\n'));
  failIfIncomplete(unread);
}

export function describeSilence(silentHosts: readonly string[] = []): string[] {
  if (silentHosts.length === 0) return [];
  const who = `${silentHosts.length > 1 ? 'hosts' : 'host'} ${silentHosts.join(', ')}`;
  return [`No answer from ${who}, so figures from there are missing or may be old. Check the agent there, and Redis.`];
}
