/* Counts the words on standard input. */
#include <ctype.h>
#include <stdio.h>

int main(void) {
    unsigned long words = 0;
    for (int last = ' ', next; (next = getchar()) != EOF; last = next) {
        words += isspace(last) && !isspace(next);
    }
    printf("%lu\n", words);
    return ferror(stdin) != 0;
}
