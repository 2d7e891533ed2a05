/** How a command is answered and how its replies are read. The admin socket and the bus use the same replies. */
import { z } from 'zod';
import { ReplacedError } from '../engine/control.js';
import type { Environment } from '../io/environment.js';
import { finishesWithin, type Clock } from '../util/clock.js';
import { errorMessage, ForebayError, UsageError } from '../util/errors.js';
import type { ProgressListener } from '../util/progress.js';
import { formatDuration } from '../util/units.js';
import type { Messages } from './bus.js';

export type Handler = (request: unknown, onProgress: ProgressListener) => Promise<unknown>;

const replySchema = z.discriminatedUnion('kind', [
  z.object({ kind: z.literal('working') }),
  z.object({ kind: z.literal('progress'), doneBytes: z.number(), totalBytes: z.number() }),
  z.object({ kind: z.literal('result'), result: z.unknown().optional() }),
  z.object({ kind: z.literal('error'), message: z.string(), isUsage: z.boolean(), isReplaced: z.boolean().optional() }),
]);
type Reply = z.infer<typeof replySchema>;

const WORKING_EVERY_MS = 500;
const SILENCE_LIMIT_MS = 3000;

/**
 * Runs a command and sends its result or its error. Until then it sends `working`, so that the caller keeps waiting.
 */
export async function answerCall(
  clock: Clock,
  handle: Handler,
  request: unknown,
  send: (reply: Reply) => void,
): Promise<void> {
  send({ kind: 'working' });
  try {
    const running = handle(request, (progress) => send({ kind: 'progress', ...progress }));
    while (!(await finishesWithin(clock, WORKING_EVERY_MS, running))) send({ kind: 'working' });
    send({ kind: 'result', result: await running });
  } catch (error) {
    const replaced = error instanceof ReplacedError && { isReplaced: true };
    send({ kind: 'error', message: errorMessage(error), isUsage: error instanceof UsageError, ...replaced });
  }
}

/** Returns the reply if it is the command's result, and throws if it is the command's error. */
export function readReply(given: unknown, onProgress: ProgressListener): { result?: unknown } | undefined {
  const reply = replySchema.parse(given);
  if (reply.kind === 'error')
    throw new (reply.isUsage ? UsageError : reply.isReplaced ? ReplacedError : ForebayError)(reply.message);
  if (reply.kind === 'progress') onProgress({ doneBytes: reply.doneBytes, totalBytes: reply.totalBytes });
  return reply.kind === 'result' ? reply : undefined;
}

/**
 * Sends commands to other agents over the bus, and answers theirs. A command may arrive after its sender has given up
 * waiting, so every command must be harmless when it is late.
 */
export class Relay {
  private readonly waiting = new Map<string, (reply: unknown) => void>();

  constructor(
    private readonly env: Environment,
    private readonly messages: Messages,
    private readonly host: string,
    private readonly handle: Handler,
  ) {
    messages.on('reply', ({ id, reply }) => this.waiting.get(id)?.(reply));
    messages.on('request', ({ id, from, request }) => {
      void answerCall(env.clock, handle, request, (reply) => messages.post(from, { type: 'reply', id, reply }));
    });
  }

  ask(to: string, request: unknown, onProgress: ProgressListener): Promise<unknown> {
    if (to === this.host) return this.handle(request, onProgress);
    const id = this.env.randomId();
    let cancel: (() => void) | undefined;
    return new Promise((resolve, reject: (error: Error) => void) => {
      const giveUp = (cause: string): void =>
        reject(
          new ForebayError(
            `no answer from host ${to}: ${cause}. The command may still be carried out. Check that host and Redis.`,
          ),
        );
      const wait = (): void => {
        cancel?.();
        cancel = this.env.clock.after(SILENCE_LIMIT_MS, () =>
          giveUp(`it was silent for ${formatDuration(SILENCE_LIMIT_MS)}`),
        );
      };
      this.waiting.set(id, (reply) => {
        wait();
        try {
          const last = readReply(reply, onProgress);
          if (last) resolve(last.result);
        } catch (error) {
          reject(error as Error);
        }
      });
      wait();
      this.messages
        .send(to, { type: 'request', id, from: this.host, request })
        .catch((error: unknown) => giveUp(error instanceof ForebayError ? error.message : 'Redis cannot be reached'));
    }).finally(() => {
      cancel?.();
      this.waiting.delete(id);
    });
  }
}
