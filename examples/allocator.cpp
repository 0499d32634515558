// A standard container in tiered memory. The rest of the program keeps its own heap.
//
//     c++ allocator.cpp $(pkg-config --cflags --libs tier)
#include <cstdint>
#include <iostream>
#include <new>
#include <numeric>
#include <tier.h>
#include <vector>

template <class T> struct TierAllocator {
    using value_type = T;

    TierAllocator() = default;

    template <class U> TierAllocator(const TierAllocator<U> &)
    {
    }

    T *allocate(std::size_t count)
    {
        if (count > SIZE_MAX / sizeof(T))
            throw std::bad_array_new_length();
        if (void *memory = tier_aligned_alloc(alignof(T), count * sizeof(T)))
            return static_cast<T *>(memory);
        throw std::bad_alloc();
    }

    void deallocate(T *memory, std::size_t) noexcept
    {
        tier_free(memory);
    }

    template <class U> bool operator==(const TierAllocator<U> &) const
    {
        return true;
    }

    template <class U> bool operator!=(const TierAllocator<U> &) const
    {
        return false;
    }
};

int main()
{
    const std::uint64_t count = 4000000;
    std::vector<std::uint64_t, TierAllocator<std::uint64_t>> numbers(count);

    std::iota(numbers.begin(), numbers.end(), std::uint64_t{1});
    const int left = tier_move(numbers.data(), count * sizeof(numbers[0]), 1);
    if (left < 0) {
        std::cerr << "tier_move: error " << -left << '\n';
        return 1;
    }
    std::cout << "the vector is in tier " << tier_where(&numbers[count / 2]) << ", but for " << left
              << " pages\n";

    if (std::accumulate(numbers.begin(), numbers.end(), std::uint64_t{0}) !=
        count * (count + 1) / 2) {
        std::cerr << "the sum has changed\n";
        return 1;
    }
    std::cout << "every number reads back\n";
}
