/** The building blocks of the schemas for configurations, scenarios and the library's options. */
import { closest, distance } from 'fastest-levenshtein';
import { z } from 'zod';
import { errorMessage, UsageError } from '../../util/errors.js';
import { parseName } from '../../util/names.js';

export const yesOrNo = z.stringbool('write true or false.');

/** A section that refuses unknown keys, and suggests the nearest known one. */
export function section<Shape extends z.ZodRawShape>(shape: Shape): z.ZodObject<Shape, z.core.$strict> {
  const known = Object.keys(shape);
  const advise = (key: string): string => {
    const nearest = closest(key, known);
    const isNear = distance(key.toLowerCase(), nearest.toLowerCase()) <= Math.max(2, nearest.length / 2);
    return `unknown key. ${isNear ? `Did you mean "${nearest}"?` : `The keys here are: ${known.join(', ')}.`}`;
  };
  return z.strictObject(shape, {
    error: (issue) => (issue.code === 'unrecognized_keys' ? issue.keys.map(advise).join('\n') : undefined),
  });
}

/** Sections under names that the user chooses. */
export function named<T>(value: z.ZodType<T>, least: number, most: number, advice = ''): z.ZodType<Record<string, T>> {
  return z
    .record(scalar(parseName), value)
    .refine(
      (all) => Object.keys(all).length >= least && Object.keys(all).length <= most,
      `list from ${least} to ${most}. ${advice}`.trim(),
    );
}

/** A single value, which `parse` reads from its text. Every scalar arrives as text, so YAML's own guesses at types never apply. */
export function scalar<T>(parse: (text: string) => T): z.ZodType<T, string> {
  return z.string().transform((text, context) => {
    try {
      if (text.includes('\ufffd')) throw new UsageError('This is not UTF-8 or UTF-16. Save the file as UTF-8.');
      return parse(text);
    } catch (error) {
      context.addIssue({ code: 'custom', message: errorMessage(error) });
      return z.NEVER;
    }
  });
}
