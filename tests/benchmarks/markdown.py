def print_table(rows):
    """Print each row as it comes. The first is the head."""
    for number, row in enumerate(rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
        if number == 0:
            print("|" + "---|" * len(row))
    print()
